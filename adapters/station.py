"""A worker's lasting identity: its name among the hosts, and the folder where its own attempts run."""

import itertools
import os
import re
import socket
import time
from dataclasses import dataclass, field
from pathlib import Path

from adapters.data_folder import DataFolder
from adapters.locks import is_held, try_lock
from domain.errors import BadInput, Refusal
from domain.task import LOCAL, WORKER


@dataclass(frozen=True)
class Station:
    host: str
    folder: Path
    started_at: float = field(default_factory=time.time)

    @classmethod
    def local(cls, data: DataFolder) -> "Station":
        return cls(LOCAL, data.work)

    @classmethod
    def named(cls, data: DataFolder, name: str | None, folder: Path | None) -> "Station":
        if not re.fullmatch(r"\w[\w.-]{0,99}", name := name or socket.gethostname()):
            raise BadInput(f"A worker's name has only letters, digits, dots and dashes, unlike `{name}`. Set --name.")
        station = cls(WORKER + name, (folder or data.workers / name).expanduser().resolve())
        try:
            station.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise BadInput(f"Cannot use {station.folder}: {error.strerror}. Choose another with --work.") from None
        return station

    @classmethod
    def take(cls, data: DataFolder, name: str | None, folder: Path | None) -> "Station":
        """Held until the process ends. Workers on one machine that are given no name are numbered."""
        for number in itertools.count(1):
            station = cls.named(data, name or socket.gethostname() + f"-{number}" * (number > 1), folder)
            for _ in range(10):  # whoever looks at the lock holds it for an instant
                if try_lock(station.folder / "lock") is not None:
                    return station
                time.sleep(0.02)
            if name or folder:
                break
        raise Refusal(f"A worker is running in {station.folder}. Give this one a --name and a --work of its own.")

    @property
    def is_running(self) -> bool:
        return is_held(self.folder / "lock")

    @property
    def drain_file(self) -> Path:
        return self.folder / "drain"

    def show_life(self) -> None:
        if self.host != LOCAL:
            os.utime(self.folder / "lock")
