"""Writes a job's output to its log."""

import contextlib
import os
from collections.abc import Sequence

from domain.sandbox.masking import Masker

CHUNK = 1 << 16


class Log:
    """A job's output, with its secrets masked, and limited to `room` bytes.

    Output is appended to the log until the room is nearly used. After that only the tail is kept,
    in a ring buffer on disk, and is appended when the job ends.
    """

    def __init__(
        self, path: str, room: int, tail_size: int, ring_path: str, secrets: Sequence[str] = ()
    ) -> None:
        self.masker = Masker(secrets)
        self.file = os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600)
        self.start = os.fstat(self.file).st_size
        self.head_room = max(0, room - tail_size)
        self.tail_size = tail_size
        self.ring_path = ring_path
        self.ring = -1  # the ring's descriptor, once it is needed
        self.overflow = 0  # how many bytes have been written to the ring in all

    def write(self, data: bytes) -> None:
        """Masks the secrets in a piece of output, and stores it."""
        self._store(self.masker.feed(data))

    def _store(self, data: bytes) -> None:
        """Appends what still fits to the log, and writes the rest to the ring buffer."""
        head = data[: self.head_room]
        rest = data[self.head_room :]
        self.head_room -= len(head)
        with contextlib.suppress(OSError):  # a full disk must not end the agent
            self._append(head)
            if rest and self.ring < 0:
                self.ring = os.open(self.ring_path, os.O_RDWR | os.O_CREAT, 0o600)
            while rest:
                position = self.overflow % self.tail_size
                written = os.pwrite(self.ring, rest[: self.tail_size - position], position)
                self.overflow += written
                rest = rest[written:]

    def close(self) -> int:
        """Appends the tail from the ring buffer, and returns where this job's output ends."""
        self._store(self.masker.finish())
        with contextlib.suppress(OSError):
            done = max(0, self.overflow - self.tail_size)
            if done:
                self._append(b"\n[shiftboss] %d bytes left out here (limits.log_bytes)\n" % done)
            while done < self.overflow:
                data = os.pread(self.ring, min(CHUNK, self.overflow - done), done % self.tail_size)
                self._append(data)
                done += len(data)
        return os.fstat(self.file).st_size

    def _append(self, data: bytes) -> None:
        while data:
            written = os.write(self.file, data)
            data = data[written:]
