"""Watches what a supervisor's tree uses, and tells when it has passed a limit."""

import math
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

from adapters.supervisor import usage
from adapters.supervisor.cgroup import Cgroup
from adapters.supervisor.process_tree import own_descendants

_MIB = 1 << 20
_LOOK_SECONDS = 0.1
# With no limit, only the peak is wanted, and the pause between looks doubles up to one of these.
_BUSY_PAUSE_SECONDS = 2
_IDLE_PAUSE_SECONDS = 20  # while the tree prints nothing, and its memory stays the same
_DISK_PAUSE_FACTOR = 5  # measuring a large folder takes at most a sixth of the time


@dataclass(frozen=True)
class Limits:
    """The limits of one tree. None means no limit."""

    memory_mb: int | None = None
    max_processes: int | None = None
    disk_mb: int | None = None
    own_folders: Sequence[str] = ()  # which only this tree's workspace writes to
    own_bytes_before: int = 0  # what those held when the workspace was new
    shared_folders: Sequence[str] = ()  # which other tasks write to as well


class LimitWatch:
    """The watch over this process's descendants.

    It goes on where there is a cgroup, since the kernel only refuses a fork or kills one process.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self.cgroup = Cgroup.create(limits.memory_mb, limits.max_processes)
        self.exceeded: str | None = None  # the key of the limit that was passed
        self._peak_bytes = 0
        self._most_resident_bytes = 0
        self._resident_bytes = 0  # at the last look
        self._pause = _LOOK_SECONDS
        self.next_look = time.monotonic() + self._pause
        self._shared_bytes_before = usage.disk_bytes(limits.shared_folders)
        self._disk_watch = threading.Thread(target=self._watch_disk, daemon=True)
        self._is_over_disk = False

    @property
    def peak_memory_mb(self) -> int:
        return math.ceil(self._peak_bytes / _MIB)

    def look(self) -> bool:
        """Measures the tree, and tells whether it has passed a limit."""
        limits = self._limits
        if limits.disk_mb and self._disk_watch.ident is None:
            self._disk_watch.start()
        resident_before = self._resident_bytes
        self.exceeded = self.exceeded or self._limit_passed_by(own_descendants())
        if not (limits.memory_mb or limits.max_processes or limits.disk_mb):
            is_idle = self._resident_bytes == resident_before
            longest_pause = _IDLE_PAUSE_SECONDS if is_idle else _BUSY_PAUSE_SECONDS
            self._pause = min(2 * self._pause, longest_pause)
        self.next_look = time.monotonic() + self._pause
        return self.exceeded is not None

    def note_activity(self) -> None:
        """Ends a long pause, because the tree is no longer idle."""
        if self._pause > _BUSY_PAUSE_SECONDS:
            self._pause = _BUSY_PAUSE_SECONDS / 2
            self.next_look = min(self.next_look, time.monotonic() + self._pause)

    def finish(self, was_ended: bool) -> None:
        """Takes a last look once the tree is gone, as it can pass a limit between two looks."""
        self._peak_bytes = max(self._peak_bytes, usage.largest_ended_bytes())
        if not was_ended:
            self._is_over_disk = self._has_filled_disk()
            self.exceeded = self._limit_passed_by(set())
        if self.cgroup:
            self.cgroup.remove()

    def _limit_passed_by(self, pids: set[int]) -> str | None:
        limits = self._limits
        self._measure_memory(pids)
        if enforced := self.cgroup and self.cgroup.exceeded():
            return enforced
        if limits.memory_mb and self._peak_bytes > limits.memory_mb * _MIB:
            return "memory_mb"
        if (
            limits.max_processes
            and usage.total_of("Threads", "status", pids) > limits.max_processes
        ):
            return "max_processes"
        return "disk_mb" if self._is_over_disk else None

    def _measure_memory(self, pids: set[int]) -> None:
        """Raises the peak. The exact figure is slow to get, so a quick one says when it is due."""
        limit = (self._limits.memory_mb or math.inf) * _MIB
        in_files = 0
        if self._limits.memory_mb and not (self.cgroup and self.cgroup.memory):
            in_files = usage.private_tmpfs_bytes(pids)
        resident = usage.resident_bytes(pids) + in_files
        self._resident_bytes = resident
        if resident > min(self._most_resident_bytes * 1.02, limit):
            self._most_resident_bytes = max(self._most_resident_bytes, resident)
            unmapped = max(0, in_files - usage.mapped_shared_bytes(pids)) if in_files else 0
            self._peak_bytes = max(self._peak_bytes, usage.proportional_bytes(pids) + unmapped)

    def _watch_disk(self) -> None:
        while True:
            began = time.monotonic()
            if self._has_filled_disk():
                self._is_over_disk = True
                return
            time.sleep(max(_LOOK_SECONDS, _DISK_PAUSE_FACTOR * (time.monotonic() - began)))

    def _has_filled_disk(self) -> bool:
        limits = self._limits
        if not limits.disk_mb:
            return False
        added = usage.disk_bytes(limits.own_folders) - limits.own_bytes_before
        shared_growth = usage.disk_bytes(limits.shared_folders) - self._shared_bytes_before
        if shared_growth > 0:
            # Another task may have caused that growth, so this tree answers only for its writes.
            added = max(added, min(added + shared_growth, usage.written_bytes(own_descendants())))
        return added > limits.disk_mb * _MIB
