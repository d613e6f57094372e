"""Starts the server in the background, for commands that need one."""

import fcntl
import subprocess
import sys
import time
from pathlib import Path

from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder
from adapters.files import read_json_object
from adapters.locks import is_held
from adapters.terminal import say
from cli.client import Client, Json
from domain.errors import Refusal, ShiftbossError

_ENTRY_POINT = Path(__file__).parents[1] / "shiftboss.py"
_START_SECONDS = 120


def connect(
    config: Path | None, data: Path | None, url: str | None, request: Json | None = None
) -> Client:
    """Returns a client of the server at `url`, or else of a local one, started if need be."""
    if url is None:
        ensure_server(DataFolder.at(data), config, request)
    return Client(config, data, url)


def ensure_server(data: DataFolder, config: Path | None, request: Json | None = None) -> None:
    """Starts a server on the data folder, unless one is running there.

    A task's `request` is validated first, so that one that is bound to be refused starts nothing.
    """
    if data.running_server():
        if config:
            _require_same_config(data, ConfigFile.at(config))
        return
    from adapters import config_loader
    from domain.parsing import parse
    from domain.task.request import NewTask
    from services.task_drafts import draft_task

    file = ConfigFile.at(config)
    if request:
        new_task = parse(NewTask, request, "The task")
        draft_task(new_task, config_loader.load(file), data, alias="0" * 8)
    start(data, file, [])


def _require_same_config(data: DataFolder, file: ConfigFile) -> None:
    """Raises `Refusal` if the running server was started with another config.

    Under another config, a task could be checked and delivered in ways the user does not expect.
    """
    last_start = read_json_object(data.last_start_file)
    path_in_use = last_start.get("config")
    if not file.path or str(file.path) == path_in_use:
        return
    if file.digest != last_start.get("config_digest"):
        raise Refusal(
            f"The config has changed: the running server uses {path_in_use or 'none'}, "
            f"not {file.path}. Run `shiftboss down` and try again; running agents go on."
        )


def start(data: DataFolder, file: ConfigFile, arguments: list[str]) -> None:
    """Runs `shiftboss up` with these arguments in the background, and waits until it is ready."""
    from adapters import config_loader
    from adapters.engine.binary import find_or_fetch
    from adapters.sandbox.detection import find_sandbox

    config = config_loader.load(file)
    if not config.engine.address:
        # Download the engine in this process, where the user can see the progress bar.
        find_or_fetch(config.engine.binary)
    if file.path:
        arguments = [*arguments, "--config", str(file.path)]

    data.create()
    with (data.root / "start.lock").open("w") as start_lock:
        fcntl.flock(start_lock, fcntl.LOCK_EX)
        while is_held(data.server_lock):  # another server is starting or stopping
            if data.running_server():
                return
            time.sleep(0.1)
        process = _spawn(data, arguments)
        _wait_until_ready(data, process)

    url = data.running_server().get("url")
    say(f"Started a server with its dashboard at {url}. `shiftboss down` stops it.", "dim")
    sandbox = find_sandbox(config.orchestrator.sandbox, (), data.root, file.path)
    for notice in config_loader.notices(config, sandbox):
        say(notice, "dim")


def _spawn(data: DataFolder, arguments: list[str]) -> subprocess.Popen[bytes]:
    shiftboss = [sys.executable, "-P", str(_ENTRY_POINT)]
    with data.server_log.open("wb") as log:
        return subprocess.Popen(
            [*shiftboss, "up", "--data", str(data.root), "--any-port", *arguments],
            cwd=data.root,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )


def _wait_until_ready(data: DataFolder, process: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while data.running_server().get("pid") != process.pid:
        if process.poll() is not None:
            raise ShiftbossError(_reason_for_exit(data.server_log))
        if time.monotonic() > deadline:
            process.terminate()
            raise ShiftbossError(
                f"The server did not start in {_START_SECONDS} s. See {data.server_log}."
            )
        time.sleep(0.03)


def _reason_for_exit(log: Path) -> str:
    """Returns the last error that the server printed, or else a pointer to its log."""
    output = "\n" + log.read_text(errors="replace")
    _, marker, reason = output.rpartition("\nerror: ")
    return reason.strip() if marker else f"The server ended as it started. See {log}."
