"""Records what an invocation says and does, as it happens.

A transcript is a file of JSON lines. The worker appends to it, and any API process can follow it.
"""

import json
from pathlib import Path
from typing import Any, Literal

from adapters import logs

Kind = Literal["text", "tool_call_start", "tool_call_end", "end"]


def add(path: Path, kind: Kind, **data: Any) -> None:
    """Appends one event to the transcript."""
    path.parent.mkdir(exist_ok=True)
    with path.open("ab") as file:
        # The first newline ends any half line that a killed worker has left.
        file.write(b"\n%s\n" % json.dumps([kind, data]).encode())


def read(path: Path, offset: int) -> tuple[list[tuple[Kind, dict[str, Any]]], int]:
    """Returns the complete events after the offset, and the offset at which they end."""
    end = logs.end_of_lines(path, offset, logs.size(path))
    if end <= offset:
        return [], offset
    events = []
    for line in filter(None, logs.read(path, offset, end - offset).split(b"\n")):
        try:
            events.append(tuple(json.loads(line)))
        except ValueError:
            continue
    return events, end
