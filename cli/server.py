"""The `up`, `serve`, `worker` and `down` commands, which start and stop server processes."""

import os
import signal
import socket
import time
from pathlib import Path
from typing import Annotated

import typer

from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder, live_jobs
from adapters.files import read_json_object
from adapters.locks import is_held
from adapters.terminal import say
from cli import background, formatting, options
from cli.client import Client
from domain.errors import Refusal, ShiftbossError
from domain.task.states import ACTIVE_STATES

Host = Annotated[
    str, typer.Option(help="The address to listen on. Anything but loopback needs an API key.")
]
Port = Annotated[
    int | None,
    typer.Option(min=0, max=65535, help="Default: the last one used, else 8080. 0: any."),
]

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
    folder = DataFolder.at(data)
    file = ConfigFile.at(config)
    if server := folder.running_server():
        raise Refusal(
            f"A server is already running on {folder.root}, at {server['url']}. "
            "`shiftboss down` stops it."
        )
    if detach:
        arguments = ["--host", host]
        if port is not None:
            arguments += ["--port", str(port)]
        background.start(folder, file, arguments)
        return
    from server import addresses, startup

    startup.up(file, folder, addresses.Address(host, port, any_port))
    report_running_agents(folder.work)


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
    if drain:
        existing = WorkerIdentity.named(folder, name, work)
        if existing.is_running:
            existing.drain_file.touch()
            say(f"Waiting for `{existing.host}` to finish its attempts.")
            while existing.is_running:
                time.sleep(0.2)
            return

    # With --drain and no running worker, this process finishes that worker's attempts itself.
    identity = WorkerIdentity.take(folder, name, work)
    if drain:
        identity.drain_file.touch()
    else:
        identity.drain_file.unlink(missing_ok=True)
    from server import startup

    startup.work(ConfigFile.at(config), folder, identity)
    report_running_agents(identity.folder)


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
    # A server that holds the lock but has published no address is starting or stopping.
    while not (server := folder.running_server()) and is_held(folder.server_lock):
        time.sleep(0.05)
    if stop_tasks and (server or live_jobs(folder.work)):
        _stop_tasks(Client(config, data))
    if server:
        _stop_server(server["pid"], folder)
        print("The server has stopped.")
    else:
        print(f"No server is running on {folder.root}.")
    report_running_agents(folder.work)


def report_running_agents(work: Path) -> None:
    """Tells the user how many agents are still running in the work folder, if any are."""
    if count := live_jobs(work):
        agents = "1 agent is" if count == 1 else f"{count} agents are"
        say(
            f"{agents} still running, and will be taken up by the next `shiftboss up`. "
            "`shiftboss down --stop-tasks` stops agents too."
        )


def _stop_server(pid: int, folder: DataFolder) -> None:
    """Sends SIGTERM to the server, and waits until its process is gone."""
    _require_same_machine(pid, folder)
    os.kill(pid, signal.SIGTERM)
    deadline = time.monotonic() + _STOP_SECONDS
    while is_held(folder.server_lock):
        if time.monotonic() > deadline:
            raise ShiftbossError(f"The server has not stopped. It is safe to kill: kill -9 {pid}")
        time.sleep(0.05)


def _require_same_machine(pid: int, folder: DataFolder) -> None:
    """Raises `Refusal` if the server runs on another machine.

    The data folder can be on a shared volume, and then the pid may be an unrelated process here.
    """
    machine = read_json_object(folder.last_start_file).get("machine", socket.gethostname())
    if machine != socket.gethostname() and not folder.engine.exists():
        raise Refusal(f"That server is process {pid} on {machine}. Stop it there.")


def _stop_tasks(client: Client) -> None:
    """Stops every open task, and waits for each to settle."""
    # Newest first, so that no queued task starts in the slot of a task that was just stopped.
    tasks = client.tasks(None, state=[state.value for state in ACTIVE_STATES], files="count")[
        "tasks"
    ]
    for task in tasks:
        try:
            client.steer(task["id"], "stop")
        except ShiftbossError:
            # The task may have ended by itself meanwhile.
            if client.task(task["id"])["state"] in ACTIVE_STATES:
                raise
    for task in tasks:
        client.task(task["id"], wait=_STOP_SECONDS)
    print(f"Stopped {formatting.counted(len(tasks), 'task')}.")
