"""Writes to the terminal. Results go to standard output, and remarks to standard error."""

import json
import os
import sys
from typing import TextIO

from domain.text import plain

_STYLES = {"bold": "1", "dim": "2", "red": "31", "green": "32", "yellow": "33", "cyan": "36"}


def styled(text: str, style: str | None, stream: TextIO | None = None) -> str:
    """Returns the text without terminal escapes, in the style if the stream shows colours."""
    text = plain(text)
    colours = (
        (stream or sys.stdout).isatty()
        and not os.environ.get("NO_COLOR")
        and os.environ.get("TERM") != "dumb"
    )
    return f"\x1b[{_STYLES[style]}m{text}\x1b[0m" if style and colours else text


def say(text: str, style: str | None = None) -> None:
    """Prints a remark to standard error."""
    print(styled(text, style, sys.stderr), file=sys.stderr, flush=True)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def write(chunk: bytes, stream: TextIO) -> None:
    """Writes raw bytes to a text stream, after the text that the stream has buffered."""
    stream.flush()
    stream.buffer.write(chunk)
    stream.buffer.flush()
