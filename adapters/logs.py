"""A task's log: a file that only ever grows, so an offset into it stays good."""

import contextlib
import os
from collections.abc import AsyncGenerator, Callable, Iterator
from pathlib import Path

from adapters.concurrency import in_thread
from domain.text import plain, redact

CHUNK = 256 * 1024
_STEP = 16 * 1024  # when looking back for a newline


def size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def read(path: Path, offset: int, length: int = CHUNK) -> bytes:
    """Anything but a regular file reads as empty: an agent can put a link or a FIFO where it may write."""
    try:
        with open(
            os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb", buffering=0
        ) as file:
            return os.pread(file.fileno(), length, offset)
    except OSError:
        return b""


async def chunks(path: Path, offset: int) -> AsyncGenerator[bytes]:
    """Up to where the log ends now."""
    end = size(path)
    while offset < end and (chunk := await in_thread(read, path, offset, min(CHUNK, end - offset))):
        offset += len(chunk)
        yield chunk


def last_lines(path: Path, start: int, end: int, lines: int = 40, length: int = 4000) -> str:
    """The end of one job's output, fit to be stored and shown."""
    offset = max(
        start, end - length - 200
    )  # a little more, so that a token on the edge is still hidden
    text = redact(read(path, offset, end - offset).decode(errors="replace"))
    return "\n".join(plain(line) for line in text[-length:].strip().splitlines()[-lines:])


def start_of_last(path: Path, lines: int) -> int:
    """The offset of the last so many lines, found from the end."""
    position = size(path) - 1  # the final newline starts no line
    while position > 0:
        offset = max(0, position - _STEP)
        chunk = read(path, offset, position - offset)
        cut = len(chunk)
        while (cut := chunk.rfind(b"\n", 0, cut)) >= 0:
            lines -= 1
            if lines == 0:
                return offset + cut + 1
        position = offset
    return 0


def end_of_lines(path: Path, start: int, end: int) -> int:
    """The offset after the last newline between the two, or 0."""
    while end > start:
        offset = max(start, end - _STEP)
        if (found := read(path, offset, end - offset).rfind(b"\n")) >= 0:
            return offset + found + 1
        end = offset
    return 0


def note(path: Path, text: str) -> None:
    """Adds a line of Shiftboss's own."""
    append(path, f"[shiftboss] {text}")


@contextlib.contextmanager
def streaming(path: Path) -> Iterator[Callable[[str], None]]:
    """Give a function that takes text in pieces, and adds it to the log line by line."""
    pending = ""

    def write(piece: str) -> None:
        nonlocal pending
        pending += piece
        if "\n" in piece:
            lines, _, rest = pending.rpartition("\n")
            if lines.strip():  # blank lines wait for the text after them
                append(path, lines)
                pending = rest

    try:
        yield write
    finally:
        append(path, pending)


def append(path: Path, text: str) -> None:
    if not text.strip():
        return
    path.parent.mkdir(exist_ok=True)
    end = size(path)
    unfinished = end and read(path, end - 1, 1) != b"\n"
    with path.open("ab") as file:
        file.write(b"\n" * bool(unfinished) + f"{text}\n".encode(errors="replace"))
