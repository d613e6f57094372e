"""The server's side of an outpost: files in the attempt's site, which the worker and the API both use.

outpost/key         what an SSH host's outpost must send
outpost/seen        touched whenever it calls
outpost/gone        nothing more is expected of it
jobs/NAME/order     what to run, and the id under which the outpost knows it
jobs/NAME/signals   each byte is one for the whole tree
jobs/NAME/taken     the outpost has started it
jobs/NAME/exit.json how it ended, or why it has no end
"""

import asyncio
import contextlib
import glob
import json
import secrets
import signal
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from adapters import logs
from adapters.files import read_plain, read_record, write_whole
from adapters.harnesses.driver import JOURNAL
from adapters.supervisor.job import Exit, SupervisorLost
from domain.errors import BadInput, TooLarge

FORMAT = 1

_LOOK_SECONDS = 0.05


@dataclass(frozen=True)
class Spool:
    site: Path

    @property
    def parcel(self) -> Path:
        return self._file("parcel")

    @property
    def key(self) -> str:
        return read_plain(self._file("key")).decode()

    @property
    def seen(self) -> bytes:
        return read_plain(self._file("seen"))

    @property
    def is_gone(self) -> bool:
        return self._file("gone").exists()

    def open(self) -> None:
        self._file("key").parent.mkdir(parents=True, exist_ok=True)
        if not self.key:
            write_whole(self._file("key"), secrets.token_hex(20))

    def note_call(self) -> None:
        if self.key:
            with contextlib.suppress(FileNotFoundError):  # the site has just been cleared
                self._file("seen").write_text(secrets.token_hex(4))

    def give_up(self) -> None:
        if self.key:
            self._file("gone").touch()

    def open_jobs(self) -> list["RemoteJob"]:
        orders = glob.glob(
            "jobs/*/order", root_dir=self.site
        )  # Path.glob raises if a folder goes meanwhile
        jobs = (RemoteJob((self.site / order).parent) for order in sorted(orders))
        return [job for job in jobs if not (job.folder / "exit.json").exists()]

    def _file(self, name: str) -> Path:
        return self.site / "outpost" / name


@dataclass(frozen=True)
class RemoteJob:
    """Stands in for a `Job` whose supervisor is on another machine."""

    folder: Path

    @property
    def begun(self) -> bool:
        return (self.folder / "order").exists()

    @property
    def started_at(self) -> float:
        return (self.folder / "order").stat().st_mtime

    @property
    def last_overflow(self) -> int:
        return (self.folder / "taken").stat().st_mtime_ns if (self.folder / "taken").exists() else 0

    @cached_property
    def terms(self) -> dict[str, Any]:
        return read_record(self.folder / "terms.json")

    def start(self, order: Mapping[str, Any], log: Path, log_room: int) -> None:
        if self.begun:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        terms = {
            "id": secrets.token_hex(6),
            "log": str(log),
            "log_start": logs.size(log),
            "log_room": log_room,
        }
        write_whole(self.folder / "terms.json", json.dumps(terms))
        write_whole(
            self.folder / "order",
            json.dumps({"format": FORMAT, "order": order, "log_room": log_room}),
        )

    def signal(self, number: signal.Signals) -> None:
        if number not in (sent := read_plain(self.folder / "signals")):
            write_whole(self.folder / "signals", sent + bytes([number]))

    async def wait(self) -> Exit:
        while not (record := read_record(self.folder / "exit.json")):
            if Spool(self.folder.parents[1]).is_gone:
                raise SupervisorLost("its machine is gone")
            await asyncio.sleep(_LOOK_SECONDS)
        if record.get("lost"):
            raise SupervisorLost(record["lost"])
        if record.get("refused"):
            raise BadInput(record["refused"])
        return Exit.read(record)

    # What the outpost reads and sends

    @property
    def summary(self) -> dict[str, Any]:
        signals, taken = list(read_plain(self.folder / "signals")), (self.folder / "taken").exists()
        return {"id": self.terms.get("id"), "signals": signals, "taken": taken}

    def receive(self, stream: str, offset: int, data: bytes, limit: int) -> int:
        """Returns how much of the stream is here. The file itself says so, so no crash can double a line."""
        path, start = self.path_of(stream), self.terms["log_start"] if stream == "log" else 0
        (self.folder / "taken").touch()
        have = logs.size(path) - start
        if offset + len(data) > (self.terms["log_room"] + 1000 if stream == "log" else limit):
            raise TooLarge(f"The {stream} is over its limit.")
        if offset <= have < offset + len(data):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                have += file.write(data[have - offset :])
        return have

    def path_of(self, stream: str) -> Path:
        journal = self.folder.parents[1] / "handover" / self.folder.name / JOURNAL
        return {
            "log": Path(self.terms["log"]),
            "journal": journal,
            "parcel": self.folder / "parcel",
        }[stream]

    def end(self, record: Mapping[str, Any]) -> None:
        """Times and places are given as the server's, whose clock and log they are compared with."""
        ours = {"started_at": self.started_at, "log_start": self.terms["log_start"]}
        write_whole(
            self.folder / "exit.json",
            json.dumps({**record, **ours, "log_end": logs.size(self.path_of("log"))}),
        )
