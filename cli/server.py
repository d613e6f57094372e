"""The commands that start and stop Shiftboss's processes."""

import os
import signal
import time
from typing import Annotated

import typer

from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder
from adapters.locks import is_held
from cli import background, options
from cli.client import Client
from cli.terminal import say
from domain.errors import Refusal, ShiftbossError

Host = Annotated[str, typer.Option(help="The address to listen on. Anything but loopback needs an API key.")]
Port = Annotated[int | None, typer.Option(min=0, max=65535, help="Default: the last one used, else 8080. 0: any.")]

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
        raise Refusal(f"A server is already running on {folder.root}, at {server['url']}. `shiftboss down` stops it.")
    if detach:
        return background.start(folder, file, ["--host", host, *([] if port is None else ["--port", str(port)])])
    from cli import stack

    stack.up(file, folder, stack.Address(host, port, any_port))


def serve(
    host: Host = "127.0.0.1", port: Port = None, config: options.Config = None, data: options.Data = None
) -> None:
    """Run the API alone.

    Example: shiftboss serve --host 0.0.0.0
    """
    from cli import stack

    stack.serve(ConfigFile.at(config), DataFolder.at(data), stack.Address(host, port))


def worker(config: options.Config = None, data: options.Data = None) -> None:
    """Run a worker alone.

    Example: shiftboss worker --config cluster.toml
    """
    from cli import stack

    stack.work(ConfigFile.at(config), DataFolder.at(data))


def down(
    stop_tasks: Annotated[bool, typer.Option("--stop-tasks", help="Stop every open task first.")] = False,
    config: options.Config = None,
    data: options.Data = None,
) -> None:
    """Stop the server. Running agents go on, and the next server takes them up.

    Example: shiftboss down --stop-tasks
    """
    folder = DataFolder.at(data)
    server = folder.running_server()
    if stop_tasks and (server or folder.live_jobs()):
        _stop_tasks(Client(config, data))
    if server:
        os.kill(server["pid"], signal.SIGTERM)
        deadline = time.monotonic() + _STOP_SECONDS
        while is_held(folder.server_lock):
            if time.monotonic() > deadline:
                raise ShiftbossError(f"The server has not stopped. It is safe to kill: kill -9 {server['pid']}")
            time.sleep(0.05)
    print("The server has stopped." if server else f"No server is running on {folder.root}.")
    say_what_goes_on(folder)


def say_what_goes_on(folder: DataFolder) -> None:
    if count := folder.live_jobs():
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
