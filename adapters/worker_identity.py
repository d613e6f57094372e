"""A worker's lasting identity: its name among the hosts, and the folder where its own attempts run."""

import itertools
import os
import re
import socket
import time
from dataclasses import dataclass, field
from pathlib import Path

from adapters.data_folder import DataFolder
from adapters.locks import is_held, take_for_good
from domain.errors import BadInput, Refusal
from domain.task.model import LOCAL, WORKER


@dataclass(frozen=True)
class WorkerIdentity:
    host: str
    folder: Path
    name_lock: Path  # in the data folder, where every machine sees it
    started_at: float = field(default_factory=time.time)

    @classmethod
    def local(cls, data: DataFolder) -> "WorkerIdentity":
        return cls(LOCAL, data.work, data.server_lock)

    @classmethod
    def named(cls, data: DataFolder, name: str | None, folder: Path | None) -> "WorkerIdentity":
        if not re.fullmatch(r"\w[\w.-]{0,99}", name := name or socket.gethostname()):
            raise BadInput(
                f"A worker's name has only letters, digits, dots and dashes, unlike `{name}`. Set --name."
            )
        station = cls(
            WORKER + name,
            (folder or data.workers / name).expanduser().resolve(),
            data.worker_lock(name),
        )
        try:
            station.name_lock.parent.mkdir(exist_ok=True)
            station.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise BadInput(
                f"Cannot use {station.folder}: {error.strerror}. Choose another with --work."
            ) from None
        return station

    @classmethod
    def take(cls, data: DataFolder, name: str | None, folder: Path | None) -> "WorkerIdentity":
        """Held until the process ends. Workers on one machine that are given no name are numbered."""
        for number in itertools.count(1):
            station = cls.named(
                data, name or socket.gethostname() + f"-{number}" * (number > 1), folder
            )
            if take_for_good(station.name_lock):
                if take_for_good(station.folder / "lock"):
                    return station
                raise Refusal(
                    f"A worker is running in {station.folder}. Give this one a --work of its own."
                )
            if name or folder:
                break
        raise Refusal(
            f"A worker is running as `{station.host}`. Give this one a --name of its own."
        )

    @property
    def is_running(self) -> bool:
        return is_held(self.name_lock)

    @property
    def drain_file(self) -> Path:
        return self.name_lock.with_suffix(".drain")

    def show_life(self) -> None:
        if self.host != LOCAL:
            os.utime(self.folder / "lock")
