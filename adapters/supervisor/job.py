"""The worker's side of a supervisor: starts it once, signals it and waits for it.

All state is in the job's folder, so a restarted worker finds the supervisor again.
"""

import asyncio
import contextlib
import json
import os
import signal
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import IO, Any

from adapters.concurrency import in_thread, wait_for_event
from adapters.files import read_json_object, write_atomically
from adapters.locks import is_held, try_lock
from adapters.network.plan import NetworkPlan
from adapters.supervisor import fork_server, process_tree, program
from adapters.supervisor.limits import Limits

GRACE_SECONDS = 10
_MOST_MISSES = 1000
# Only Linux wakes a FIFO's writer when the reader goes.
_RECHECK_SECONDS = 30 if sys.platform == "linux" else 0.2


@dataclass(frozen=True)
class Restrictions:
    """What a supervisor holds its tree to, besides a timeout."""

    secrets: Sequence[str] = ()  # to mask in the output
    limits: Limits = field(default_factory=Limits)
    network: NetworkPlan | None = None  # None: the machine's own


@dataclass(frozen=True)
class Launch:
    """What a supervisor is to run, and its limits. The field names are fixed, as JSON keys."""

    argv: Sequence[str]
    environment: Mapping[str, str]
    cwd: Path
    log: Path
    log_room: int
    log_tail: int
    timeout: float
    stdin: Path = Path(os.devnull)
    grace: float = GRACE_SECONDS
    restrictions: Restrictions = field(default_factory=Restrictions)


@dataclass(frozen=True)
class Exit:
    """How a job ended, and where its output is in the log."""

    code: int
    timed_out: bool
    signalled: bool
    started_at: float
    seconds: float
    log_start: int
    log_end: int
    disk_full: bool = False
    called_mirror: bool | None = None  # of a `shell` agent that failed; None if there is no record
    exceeded: str | None = None  # the key of the limit for which it was ended
    peak_memory_mb: int | None = None
    blocked_hosts: Sequence[str] = ()

    @classmethod
    def read(cls, record: Mapping[str, Any]) -> "Exit":
        """Parses an exit record. Raises SupervisorLost if its format is newer than ours."""
        if record.get("format", program.FORMAT) > program.FORMAT:
            raise SupervisorLost("a newer Shiftboss started it")
        return cls(**{key.name: record[key.name] for key in fields(cls) if key.name in record})

    def unless_cut_off(self) -> "Exit":
        """Returns this exit, or raises SupervisorLost if a signal from outside ended the job."""
        if self.signalled and not self.timed_out:
            raise SupervisorLost("it was ended from outside")
        return self


class SupervisorLost(Exception):
    """A supervisor died without recording an exit. The rest of its tree has been killed."""


@dataclass(frozen=True)
class Job:
    """One supervised process tree, which is known by its folder."""

    folder: Path

    @property
    def alive(self) -> bool:
        """Whether the supervisor is running."""
        return is_held(self.folder / program.LOCK_FILE)

    @property
    def begun(self) -> bool:
        """Whether the job has ever been started."""
        return self.alive or (self.folder / program.STARTED_FILE).exists()

    @property
    def has_ended(self) -> bool:
        return self.begun and not self.alive

    @property
    def started_at(self) -> float | None:
        started = self.folder / program.STARTED_FILE
        return started.stat().st_mtime if started.exists() else None

    @property
    def last_overflow(self) -> int:
        """A value that changes with each write once the log is full and no longer grows."""
        tail = self.folder / program.TAIL_FILE
        return tail.stat().st_mtime_ns if tail.exists() else 0

    def start(self, launch: Launch) -> None:
        """Starts the supervisor, unless the job has ever been started."""
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = try_lock(self.folder / program.LOCK_FILE)
        if lock is None:
            return
        with contextlib.ExitStack() as closing:
            closing.callback(os.close, lock)
            if (self.folder / program.STARTED_FILE).exists():
                return
            with contextlib.suppress(FileExistsError):
                os.mkfifo(self.folder / program.CONTROL_FILE, 0o600)
            # The FIFO is opened here and handed over, so that a signal which is sent before the
            # supervisor is up waits in the FIFO.
            control = os.open(self.folder / program.CONTROL_FILE, os.O_RDWR)
            closing.callback(os.close, control)
            settings = closing.enter_context(self._save(launch))
            errors = closing.enter_context((self.folder / program.ERRORS_FILE).open("wb"))
            fork_server.start_supervisor(
                self.folder, lock, control, errors.fileno(), settings.fileno()
            )

    def _save(self, launch: Launch) -> IO[str]:
        """Returns a file with no name that has the whole launch, for the supervisor to read.

        The job's folder gets only what is needed to find the tree again, and so has no secret.
        """
        home = {name: value for name, value in launch.environment.items() if name == "HOME"}
        public = {"format": program.FORMAT, "environment": home}
        write_atomically(self.folder / program.JOB_FILE, json.dumps(public))
        settings = tempfile.TemporaryFile("w+", dir=self.folder)  # noqa: SIM115
        settings.write(json.dumps(asdict(launch), default=str))
        settings.seek(0)
        return settings

    def signal(self, number: signal.Signals) -> None:
        """Asks the supervisor to signal the whole process tree. Does nothing if it has gone."""
        with self._control() as control, contextlib.suppress(BrokenPipeError, BlockingIOError):
            if control is not None:
                os.write(control, bytes([number]))

    @property
    def extension(self) -> float:
        """The seconds that the job may run beyond its timeout."""
        return program.read_extension(self.folder / program.EXTENSION_FILE)

    def extend(self, seconds: float) -> None:
        """Sets how long the job may run beyond its timeout. Does nothing if it has no folder."""
        if seconds != self.extension and self.folder.exists():
            write_atomically(self.folder / program.EXTENSION_FILE, str(seconds))

    async def wait(self) -> Exit:
        """Waits for the job's exit. Raises SupervisorLost if the supervisor records none."""
        misses = 0
        while self.alive and not (self.folder / program.EXIT_FILE).exists():
            if await self._until_control_closes():
                misses = 0
            else:
                misses += 1
            # A lock holds across a shared volume, but a FIFO has no reader on another machine.
            if misses > _MOST_MISSES:
                raise SupervisorLost("it runs on another machine")
        if record := read_json_object(self.folder / program.EXIT_FILE):
            return Exit.read(record)
        await in_thread(self._kill_orphans)
        errors = (
            (self.folder / program.ERRORS_FILE).read_text(errors="replace").strip().splitlines()
        )
        raise SupervisorLost(errors[-1] if errors else "it was killed, or the machine went down")

    async def _until_control_closes(self) -> bool:
        """Waits a while for the supervisor to close its FIFO. Returns False if it is not open.

        The writing end of a FIFO reports an error once its reader has gone, which wakes the event
        loop.
        """
        loop = asyncio.get_running_loop()
        closed = asyncio.Event()
        with self._control() as control:
            if control is None:
                await asyncio.sleep(0.005)
                return False
            loop.add_reader(control, closed.set)
            try:
                await wait_for_event(closed, _RECHECK_SECONDS)
            finally:
                loop.remove_reader(control)
        return True

    @contextlib.contextmanager
    def _control(self) -> Iterator[int | None]:
        """Opens the control FIFO for writing. Yields None if no supervisor is reading it."""
        try:
            control = os.open(self.folder / program.CONTROL_FILE, os.O_WRONLY | os.O_NONBLOCK)
        except OSError:
            yield None
            return
        try:
            yield control
        finally:
            os.close(control)

    def _kill_orphans(self) -> None:
        """Kills the processes that a dead supervisor has left behind.

        They are recognised by their private HOME, or as the recorded first process, or as
        descendants of those.
        """
        home = read_json_object(self.folder / program.JOB_FILE).get("environment", {}).get("HOME")
        root = read_json_object(self.folder / program.ROOT_FILE)
        for _ in range(100):
            table = process_tree.process_table()
            orphans = {pid for pid in table if home and _has_home(pid, home)}
            orphans |= {
                pid for pid, (_, start) in table.items() if {"pid": pid, "start": start} == root
            }
            if not orphans:
                return
            for pid in orphans | process_tree.descendants(orphans, table):
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.kill(pid, signal.SIGKILL)
            time.sleep(0.02)


def _has_home(pid: int, home: str) -> bool:
    try:
        return os.fsencode(f"HOME={home}") in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")
    except OSError:
        return False
