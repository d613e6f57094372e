"""What an invocation says and does, as it happens: JSON lines, which the worker appends and any API process follows."""

import json
from pathlib import Path
from typing import Any, Literal

from adapters import logs

Kind = Literal["text", "tool_call_start", "tool_call_end", "end"]


def add(path: Path, kind: Kind, **data: Any) -> None:
    path.parent.mkdir(exist_ok=True)
    with path.open("ab") as file:
        file.write(
            b"\n%s\n" % json.dumps([kind, data]).encode()
        )  # a kill can have left half a line


def read(path: Path, offset: int) -> tuple[list[tuple[Kind, dict[str, Any]]], int]:
    """The whole events after the offset, and where they end."""
    end, events = logs.end_of_lines(path, offset, logs.size(path)) or offset, []
    for line in (
        filter(None, logs.read(path, offset, end - offset).split(b"\n")) if end > offset else ()
    ):
        try:
            events.append(tuple(json.loads(line)))
        except ValueError:
            continue
    return events, end
