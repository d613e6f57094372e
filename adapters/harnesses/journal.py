"""The worker's side of a driver's journal. The agent can write there too, so nothing in it is trusted."""

import contextlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter, ValidationError

from adapters import logs
from domain.task.thread import Entry, entry, tool_entry
from domain.values import Value

_BATCH_BYTES, _BATCH_LINES, _MOST_BYTES = 4 << 20, 500, 256 << 20


class _Said(Value):
    role: Literal["assistant", "tool", "system"]
    text: str
    tool: str | None = None
    input: dict[str, Any] = {}


class _Opened(Value):
    session: Annotated[str, Field(pattern=r"^[^\x00-\x1f]+$", max_length=4096)]


class Outcome(Value):
    outcome: Literal["success", "error", "limit"]
    text: str
    until: Annotated[float, Field(gt=0, lt=1e10)] | None = None


_RECORD: TypeAdapter[_Said | _Opened | Outcome] = TypeAdapter(_Said | _Opened | Outcome)


@dataclass
class Batch:
    end: int
    entries: dict[int, Entry] = field(default_factory=dict)  # by offset
    session: str | None = None
    outcome: Outcome | None = None


def read(path: Path, offset: int) -> Batch:
    batch, data = (
        Batch(offset),
        logs.read(path, offset, _BATCH_BYTES) if offset < _MOST_BYTES else b"",
    )
    for line in data.split(b"\n")[:-1][:_BATCH_LINES]:
        with contextlib.suppress(ValidationError):
            match record := _RECORD.validate_json(line):
                case _Said(role="tool", tool=str(name)):
                    batch.entries[batch.end] = tool_entry(record.text, name, record.input)
                case _Said():
                    batch.entries[batch.end] = entry(record.role, record.text)
                case _Opened():
                    batch.session = record.session
                case Outcome():
                    batch.outcome = record.but(text=entry("system", record.text).text)
        batch.end += len(line) + 1
    return batch
