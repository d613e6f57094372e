"""Reads and writes a task's log. A log only ever grows, so an offset into it stays valid."""

import contextlib
import os
from collections.abc import AsyncGenerator, Callable, Iterator, Sequence
from pathlib import Path

from adapters.concurrency import in_thread
from domain.text import hide, plain, redact

CHUNK = 256 * 1024
_SCAN_BYTES = 16 * 1024  # bytes read at a time when searching backward for a newline


def size(path: Path) -> int:
    """Returns the log's size, or 0 if it does not exist yet."""
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def read(path: Path, offset: int, length: int = CHUNK) -> bytes:
    """Returns up to `length` bytes from the offset.

    Anything but a regular file reads as empty, because an agent can put a symlink or a FIFO
    wherever it may write.
    """
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        with open(descriptor, "rb", buffering=0) as file:
            return os.pread(file.fileno(), length, offset)
    except OSError:
        return b""


async def chunks(path: Path, offset: int) -> AsyncGenerator[bytes]:
    """Yields the log in chunks, from the offset to its present end."""
    end = size(path)
    while offset < end:
        chunk = await in_thread(read, path, offset, min(CHUNK, end - offset))
        if not chunk:
            return
        offset += len(chunk)
        yield chunk


def last_lines(path: Path, start: int, end: int, lines: int = 40, length: int = 4000) -> str:
    """Returns the end of one job's output, without tokens or terminal escapes."""
    # Reads a little more than is kept, so that a token on the edge is still redacted.
    offset = max(start, end - length - 200)
    text = redact(read(path, offset, end - offset).decode(errors="replace"))
    return "\n".join(plain(line) for line in text[-length:].strip().splitlines()[-lines:])


def start_of_last_lines(path: Path, lines: int) -> int:
    """Returns the offset at which the last `lines` lines start, searching from the end."""
    position = size(path) - 1  # the final newline starts no line
    while position > 0:
        offset = max(0, position - _SCAN_BYTES)
        chunk = read(path, offset, position - offset)
        cut = len(chunk)
        while (cut := chunk.rfind(b"\n", 0, cut)) >= 0:
            lines -= 1
            if lines == 0:
                return offset + cut + 1
        position = offset
    return 0


def end_of_lines(path: Path, start: int, end: int) -> int:
    """Returns the offset after the last newline between `start` and `end`, or else 0."""
    while end > start:
        offset = max(start, end - _SCAN_BYTES)
        if (found := read(path, offset, end - offset).rfind(b"\n")) >= 0:
            return offset + found + 1
        end = offset
    return 0


def note(path: Path, text: str) -> None:
    """Appends a line that is marked as coming from Shiftboss."""
    append(path, f"[shiftboss] {text}")


@contextlib.contextmanager
def streaming(path: Path, secrets: Sequence[str] = ()) -> Iterator[Callable[[str], None]]:
    """Yields a function that takes text in pieces, and logs it line by line, masked."""
    pending = ""

    def write(piece: str) -> None:
        nonlocal pending
        pending += piece
        if "\n" in piece:
            lines, _, rest = pending.rpartition("\n")
            if lines.strip():  # blank lines wait for the text after them
                append(path, hide(lines, secrets))
                pending = rest

    try:
        yield write
    finally:
        append(path, hide(pending, secrets))


def append(path: Path, text: str) -> None:
    """Appends the text on lines of its own, unless the text is blank."""
    if not text.strip():
        return
    path.parent.mkdir(exist_ok=True)
    end = size(path)
    if end and read(path, end - 1, 1) != b"\n":
        text = f"\n{text}"
    with path.open("ab") as file:
        file.write(f"{text}\n".encode(errors="replace"))
