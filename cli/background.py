"""Starts the server in the background, for commands that need one."""

import fcntl
import subprocess
import sys
import time
from pathlib import Path

from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder
from adapters.files import read_record
from adapters.locks import is_held
from adapters.terminal import say
from cli.client import Client, Json
from domain.errors import Refusal, ShiftbossError

_ENTRY_POINT = Path(__file__).parents[1] / "shiftboss.py"
_START_SECONDS = 120


def ensure_server(data: DataFolder, config: Path | None, request: Json | None = None) -> None:
    """A request that is bound to be refused starts nothing."""
    if data.running_server():
        return _require_same_config(data, ConfigFile.at(config)) if config else None
    from adapters import config_loader
    from domain.parsing import parse
    from domain.task.request import NewTask
    from services.submission import draft_task

    file = ConfigFile.at(config)
    if request:
        draft_task(
            parse(NewTask, request, "The task"), config_loader.load(file), data, alias="0" * 8
        )
    start(data, file, [])


def _require_same_config(data: DataFolder, file: ConfigFile) -> None:
    """Under another config, a task could be checked and delivered otherwise than the user believes."""
    last = read_record(data.last_start_file)
    if (
        file.path
        and str(file.path) != last.get("config")
        and file.digest != last.get("config_digest")
    ):
        raise Refusal(
            f"The config has changed: the running server uses {last.get('config') or 'none'}, not {file.path}. "
            "Run `shiftboss down` and try again; running agents go on."
        )


def start(data: DataFolder, file: ConfigFile, arguments: list[str]) -> None:
    from adapters import config_loader
    from adapters.engine.binary import find_or_fetch
    from adapters.sandbox.bubblewrap import Sandbox

    config = config_loader.load(file)
    if not config.engine.address:
        find_or_fetch(config.engine.binary)  # here, where its progress bar can be seen
    data.create()
    with (data.root / "start.lock").open("w") as turn:
        fcntl.flock(turn, fcntl.LOCK_EX)
        while is_held(data.server_lock):  # another is starting or stopping
            if data.running_server():
                return
            time.sleep(0.1)
        _spawn(data, [*arguments, *(["--config", str(file.path)] if file.path else [])])
    server = data.running_server()
    say(
        f"Started a server with its dashboard at {server.get('url')}. `shiftboss down` stops it.",
        "dim",
    )
    for notice in config_loader.notices(
        config, Sandbox.find(config.orchestrator.sandbox, (), data.root, file.path)
    ):
        say(notice, "dim")


def _spawn(data: DataFolder, arguments: list[str]) -> None:
    with data.server_log.open("wb") as log:
        process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                str(_ENTRY_POINT),
                "up",
                "--data",
                str(data.root),
                "--any-port",
                *arguments,
            ],
            cwd=data.root,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    deadline = time.monotonic() + _START_SECONDS
    while data.running_server().get("pid") != process.pid:
        if process.poll() is not None:
            _, said, reason = f"\n{data.server_log.read_text(errors='replace')}".rpartition(
                "\nerror: "
            )
            raise ShiftbossError(
                reason.strip()
                if said
                else f"The server ended as it started. See {data.server_log}."
            )
        if time.monotonic() > deadline:
            process.terminate()
            raise ShiftbossError(
                f"The server did not start in {_START_SECONDS} s. See {data.server_log}."
            )
        time.sleep(0.03)


def connect(
    config: Path | None, data: Path | None, url: str | None, request: Json | None = None
) -> Client:
    """Without a URL, the client is of a server on this machine, started if need be."""
    if url is None:
        ensure_server(DataFolder.at(data), config, request)
    return Client(config, data, url)
