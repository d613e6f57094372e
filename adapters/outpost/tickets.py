"""A ticket says which attempt an outpost serves. It is on disk for as long as that outpost is wanted."""

import json
import os
import subprocess
import threading
from dataclasses import asdict, dataclass, field
from pathlib import Path

from adapters.files import read_record, write_whole
from adapters.locks import try_lock
from adapters.outpost.isolated_python import run_module


@dataclass(frozen=True)
class Ticket:
    alias: str
    key: str
    repo: str  # names its caches
    url: str | None = None  # None: the server is reached through SSH
    sandbox: str = "auto"
    sandbox_paths: list[str] = field(default_factory=list)
    data: str | None = None  # these two are hidden from the agent
    config_file: str | None = None
    search_path: str | None = None
    # A member's own agent, which the server never sees in full.
    command: list[str] | None = None
    environment: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "Ticket":
        return cls(**read_record(path))


def issue(root: Path, name: str, ticket: Ticket) -> None:
    (root / "tickets").mkdir(parents=True, exist_ok=True)
    if not (path := root / "tickets" / f"{name}.json").exists():
        write_whole(path, json.dumps(asdict(ticket)))
    _start(path)


def revive(root: Path) -> int:
    """Starts the outpost of each ticket that has none, and returns how many tickets there are."""
    paths = list(root.glob("tickets/*.json"))
    for path in paths:
        _start(path)
    return len(paths)


def _start(ticket: Path) -> None:
    if (lock := try_lock(ticket.with_suffix(".lock"))) is None:
        return
    try:
        with (ticket.parents[1] / "outposts.log").open("ab") as log:
            argv = run_module("adapters.outpost.program", ticket)
            process = subprocess.Popen(
                argv,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                cwd="/",
                pass_fds=[lock],
                start_new_session=True,
            )
        threading.Thread(target=process.wait, daemon=True).start()
    finally:
        os.close(lock)
