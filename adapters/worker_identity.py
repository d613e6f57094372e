"""Gives a worker an identity that lasts across restarts."""

import itertools
import os
import re
import socket
import time
from dataclasses import dataclass, field
from pathlib import Path

from adapters.data_folder import DataFolder
from adapters.locks import is_held, lock_until_exit
from domain.errors import BadInput, Refusal
from domain.task.attempt import LOCAL, WORKER


@dataclass(frozen=True)
class WorkerIdentity:
    """A worker's name among the hosts, and the folder in which its own attempts run."""

    host: str
    folder: Path
    name_lock: Path  # in the data folder, where every machine sees it
    started_at: float = field(default_factory=time.time)

    @classmethod
    def local(cls, data: DataFolder) -> "WorkerIdentity":
        """Returns the identity of the worker that runs inside `up`."""
        return cls(LOCAL, data.work, data.server_lock)

    @classmethod
    def named(cls, data: DataFolder, name: str | None, folder: Path | None) -> "WorkerIdentity":
        """Returns the identity for a name, by default the machine's, and creates its folders."""
        name = name or socket.gethostname()
        if not re.fullmatch(r"\w[\w.-]{0,99}", name):
            raise BadInput(
                f"A worker's name has only letters, digits, dots and dashes, unlike `{name}`. "
                "Set --name."
            )
        worker = cls(
            WORKER + name,
            (folder or data.workers / name).expanduser().resolve(),
            data.worker_lock(name),
        )
        try:
            worker.name_lock.parent.mkdir(exist_ok=True)
            worker.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise BadInput(
                f"Cannot use {worker.folder}: {error.strerror}. Choose another with --work."
            ) from None
        return worker

    @classmethod
    def take(cls, data: DataFolder, name: str | None, folder: Path | None) -> "WorkerIdentity":
        """Locks an identity until this process ends. Raises Refusal if another worker has it.

        Workers on one machine that are given neither a name nor a folder are numbered.
        """
        for number in itertools.count(1):
            suffix = f"-{number}" if number > 1 else ""
            worker = cls.named(data, name or socket.gethostname() + suffix, folder)
            if lock_until_exit(worker.name_lock):
                if lock_until_exit(worker.folder / "lock"):
                    return worker
                raise Refusal(
                    f"A worker is running in {worker.folder}. Give this one a --work of its own."
                )
            if name or folder:
                break
        raise Refusal(f"A worker is running as `{worker.host}`. Give this one a --name of its own.")

    @property
    def is_running(self) -> bool:
        return is_held(self.name_lock)

    @property
    def drain_file(self) -> Path:
        """The file whose presence asks this worker to drain."""
        return self.name_lock.with_suffix(".drain")

    def show_life(self) -> None:
        """Touches the lock in the worker's folder, as a sign that the worker is alive."""
        if self.host != LOCAL:
            os.utime(self.folder / "lock")
