"""The worker's side of a supervisor: starts it once, finds it again after a restart, signals it, awaits it."""

import asyncio
import contextlib
import json
import os
import signal
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from adapters.concurrency import in_thread, pause
from adapters.files import read_record, write_whole
from adapters.locks import is_held, try_lock
from adapters.supervisor import fork_server, program

GRACE_SECONDS = 10
_MOST_MISSES = 1000


@dataclass(frozen=True)
class Launch:
    argv: Sequence[str]
    environment: Mapping[str, str]
    cwd: Path
    log: Path
    log_room: int
    log_tail: int
    timeout: float
    stdin: Path = Path(os.devnull)
    grace: float = GRACE_SECONDS


@dataclass(frozen=True)
class Exit:
    code: int
    timed_out: bool
    signalled: bool
    started_at: float
    seconds: float
    log_start: int
    log_end: int
    disk_full: bool = False

    @classmethod
    def read(cls, record: Mapping[str, Any]) -> "Exit":
        if record.get("format", program.FORMAT) > program.FORMAT:
            raise SupervisorLost("a newer Shiftboss started it")
        return cls(
            **{field.name: record[field.name] for field in fields(cls) if field.name in record}
        )

    def unless_cut_off(self) -> "Exit":
        if self.signalled and not self.timed_out:
            raise SupervisorLost("it was ended from outside")
        return self


class SupervisorLost(Exception):
    """It died without recording an exit. What was left of its tree has been killed."""


@dataclass(frozen=True)
class Job:
    folder: Path

    @property
    def alive(self) -> bool:
        return is_held(self.folder / "lock")

    @property
    def begun(self) -> bool:
        return self.alive or (self.folder / "started").exists()

    @property
    def started_at(self) -> float | None:
        return (
            (self.folder / "started").stat().st_mtime
            if (self.folder / "started").exists()
            else None
        )

    @property
    def last_overflow(self) -> int:
        """Changes with each write once the log is full, when the log itself no longer grows."""
        return (self.folder / "tail").stat().st_mtime_ns if (self.folder / "tail").exists() else 0

    def start(self, launch: Launch) -> None:
        """Does nothing if the job has ever been started."""
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = try_lock(self.folder / "lock")
        if lock is None:
            return
        with contextlib.ExitStack() as closing:
            closing.callback(os.close, lock)
            if (self.folder / "started").exists():
                return
            with contextlib.suppress(FileExistsError):
                os.mkfifo(self.folder / "control", 0o600)
            # Opened here and handed over, so that a signal sent before the supervisor is up waits for it.
            control = os.open(self.folder / "control", os.O_RDWR)
            closing.callback(os.close, control)
            write_whole(
                self.folder / "job.json",
                json.dumps(vars(launch) | {"format": program.FORMAT}, default=str),
            )
            errors = closing.enter_context((self.folder / "errors").open("wb"))
            fork_server.start_supervisor(self.folder, lock, control, errors.fileno())

    def signal(self, number: signal.Signals) -> None:
        with self._control() as control, contextlib.suppress(BrokenPipeError, BlockingIOError):
            if control is not None:
                os.write(control, bytes([number]))

    async def wait(self) -> Exit:
        misses = 0
        while self.alive and not (self.folder / "exit.json").exists():
            misses = 0 if await self._until_control_closes() else misses + 1
            if misses > _MOST_MISSES:  # a lock holds across a shared volume, and a FIFO does not
                raise SupervisorLost("it runs on another machine")
        if record := read_record(self.folder / "exit.json"):
            return Exit.read(record)
        await in_thread(self._kill_strays)
        errors = (self.folder / "errors").read_text(errors="replace").strip().splitlines()
        raise SupervisorLost(errors[-1] if errors else "it was killed, or the machine went down")

    async def _until_control_closes(self) -> bool:
        """The writing end of a FIFO reports an error once its reader has gone. False if it has none now."""
        loop, closed = asyncio.get_running_loop(), asyncio.Event()
        with self._control() as control:
            if control is None:
                return await asyncio.sleep(0.005, False)
            loop.add_reader(control, closed.set)
            try:
                await pause(closed, 5 if sys.platform == "linux" else 0.2)
            finally:
                loop.remove_reader(control)
        return True

    @contextlib.contextmanager
    def _control(self) -> Iterator[int | None]:
        try:
            control = os.open(self.folder / "control", os.O_WRONLY | os.O_NONBLOCK)
        except OSError:
            yield None
            return
        try:
            yield control
        finally:
            os.close(control)

    def _kill_strays(self) -> None:
        """With no supervisor above them, they are known by the first process, and by their private HOME."""
        home = read_record(self.folder / "job.json").get("environment", {}).get("HOME")
        root = read_record(self.folder / "root.json")
        for _ in range(100):
            table = program.process_table()
            known = {pid for pid in table if home and _has_home(pid, home)}
            known |= {
                pid for pid, (_, start) in table.items() if {"pid": pid, "start": start} == root
            }
            if not known:
                return
            for pid in known | program.descendants(known, table):
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.kill(pid, signal.SIGKILL)
            time.sleep(0.02)


def _has_home(pid: int, home: str) -> bool:
    try:
        return os.fsencode(f"HOME={home}") in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0")
    except OSError:
        return False
