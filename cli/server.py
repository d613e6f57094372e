"""The commands that start and stop Shiftboss's processes."""

import os
import signal
import socket
import time
from pathlib import Path
from typing import Annotated

import typer

from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder, live_jobs
from adapters.files import read_record
from adapters.locks import is_held
from adapters.terminal import say
from cli import background, options
from cli.client import Client
from domain.errors import Refusal, ShiftbossError

Host = Annotated[
    str, typer.Option(help="The address to listen on. Anything but loopback needs an API key.")
]
Port = Annotated[
    int | None,
    typer.Option(min=0, max=65535, help="Default: the last one used, else 8080. 0: any."),
]

_OPEN_STATES = ["waiting", "queued", "assigned", "running", "verifying"]
_STOP_SECONDS = 60


def up(
    host: Host = "127.0.0.1",
    port: Port = None,
    detach: Annotated[bool, typer.Option("--detach", "-d", help="Run in the background.")] = False,
    any_port: Annotated[bool, typer.Option("--any-port", hidden=True)] = False,
    config: options.Config = None,
    data: options.Data = None,
) -> None:
    """Run the engine, the API and the worker.

    Example: shiftboss up --detach
    """
    folder, file = DataFolder.at(data), ConfigFile.at(config)
    if server := folder.running_server():
        raise Refusal(
            f"A server is already running on {folder.root}, at {server['url']}. `shiftboss down` stops it."
        )
    if detach:
        return background.start(
            folder, file, ["--host", host, *([] if port is None else ["--port", str(port)])]
        )
    from server import addresses, startup

    startup.up(file, folder, addresses.Address(host, port, any_port))
    say_what_goes_on(folder.work)


def serve(
    host: Host = "127.0.0.1",
    port: Port = None,
    config: options.Config = None,
    data: options.Data = None,
) -> None:
    """Run the API alone.

    Example: shiftboss serve --host 0.0.0.0
    """
    from server import addresses, startup

    startup.serve(ConfigFile.at(config), DataFolder.at(data), addresses.Address(host, port))


def worker(
    name: Annotated[
        str | None,
        typer.Option(
            envvar="SHIFTBOSS_WORKER_NAME", help="The same at every start. Default: the machine's."
        ),
    ] = None,
    work: Annotated[
        Path | None,
        typer.Option(
            envvar="SHIFTBOSS_WORK", help="Where its attempts run. Default: in the data folder."
        ),
    ] = None,
    drain: Annotated[
        bool, typer.Option("--drain", help="Finish its attempts, take no more, and exit.")
    ] = False,
    config: options.Config = None,
    data: options.Data = None,
) -> None:
    """Run a worker alone, or drain the one that is running.

    Example: shiftboss worker --config cluster.toml --work /var/lib/shiftboss
    """
    from adapters.worker_identity import WorkerIdentity

    folder = DataFolder.at(data)
    folder.create()
    if drain and (running := WorkerIdentity.named(folder, name, work)).is_running:
        running.drain_file.touch()
        say(f"Waiting for `{running.host}` to finish its attempts.")
        while running.is_running:
            time.sleep(0.2)
        return
    station = WorkerIdentity.take(folder, name, work)
    station.drain_file.touch() if drain else station.drain_file.unlink(missing_ok=True)
    from server import startup

    startup.work(ConfigFile.at(config), folder, station)
    say_what_goes_on(station.folder)


def down(
    stop_tasks: Annotated[
        bool, typer.Option("--stop-tasks", help="Stop every open task first.")
    ] = False,
    config: options.Config = None,
    data: options.Data = None,
) -> None:
    """Stop the server. Running agents go on, and the next server takes them up.

    Example: shiftboss down --stop-tasks
    """
    folder = DataFolder.at(data)
    while not (server := folder.running_server()) and is_held(
        folder.server_lock
    ):  # it is starting, or stopping
        time.sleep(0.05)
    if stop_tasks and (server or live_jobs(folder.work)):
        _stop_tasks(Client(config, data))
    if server:
        _check_it_is_here(server["pid"], folder)
        os.kill(server["pid"], signal.SIGTERM)
        deadline = time.monotonic() + _STOP_SECONDS
        while is_held(folder.server_lock):
            if time.monotonic() > deadline:
                raise ShiftbossError(
                    f"The server has not stopped. It is safe to kill: kill -9 {server['pid']}"
                )
            time.sleep(0.05)
    print("The server has stopped." if server else f"No server is running on {folder.root}.")
    say_what_goes_on(folder.work)


def _check_it_is_here(pid: int, folder: DataFolder) -> None:
    """On a shared volume, that number can be a stranger's on this machine."""
    machine = read_record(folder.last_start_file).get("machine", socket.gethostname())
    if machine != socket.gethostname() and not folder.engine.exists():
        raise Refusal(f"That server is process {pid} on {machine}. Stop it there.")


def say_what_goes_on(work: Path) -> None:
    if count := live_jobs(work):
        say(
            f"{count} agent{' is' if count == 1 else 's are'} still running, and will be taken up by the next "
            "`shiftboss up`. `shiftboss down --stop-tasks` stops agents too."
        )


def _stop_tasks(client: Client) -> None:
    # Newest first, so that no queued task starts in the slot of one that was just stopped.
    tasks = client.tasks(None, state=_OPEN_STATES)["tasks"]
    for task in tasks:
        try:
            client.steer(task["id"], "stop")
        except ShiftbossError:
            if client.task(task["id"])["state"] in _OPEN_STATES:
                raise
    for task in tasks:
        client.task(task["id"], wait=_STOP_SECONDS)
    print(f"Stopped {len(tasks)} task{'s' * (len(tasks) != 1)}.")
