"""A task's log: a file that only ever grows, so an offset into it stays good."""

import os
from pathlib import Path

from domain.text import plain, redact

CHUNK = 256 * 1024


def size(path: Path) -> int:
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def read(path: Path, offset: int, length: int = CHUNK) -> bytes:
    """Anything but a regular file reads as empty: an agent can put a link or a FIFO where it may write."""
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb", buffering=0) as file:
            return os.pread(file.fileno(), length, offset)
    except OSError:
        return b""


def last_lines(path: Path, start: int, end: int, lines: int = 40, length: int = 4000) -> str:
    """The end of one job's output, fit to be stored and shown."""
    offset = max(start, end - length - 200)  # a little more, so that a token on the edge is still hidden
    text = redact(read(path, offset, end - offset).decode(errors="replace"))
    return "\n".join(plain(line) for line in text[-length:].strip().splitlines()[-lines:])


def start_of_last(path: Path, lines: int) -> int:
    """The offset of the last so many lines, found from the end."""
    position = size(path) - 1  # the final newline starts no line
    while position > 0:
        offset = max(0, position - CHUNK)
        chunk = read(path, offset, position - offset)
        cut = len(chunk)
        while (cut := chunk.rfind(b"\n", 0, cut)) >= 0:
            lines -= 1
            if lines == 0:
                return offset + cut + 1
        position = offset
    return 0


def note(path: Path, text: str) -> None:
    """Adds a line of Shiftboss's own."""
    append(path, f"[shiftboss] {text}")


def append(path: Path, text: str) -> None:
    if not text.strip():
        return
    path.parent.mkdir(exist_ok=True)
    end = size(path)
    unfinished = end and read(path, end - 1, 1) != b"\n"
    with path.open("ab") as file:
        file.write(b"\n" * bool(unfinished) + f"{text}\n".encode(errors="replace"))
