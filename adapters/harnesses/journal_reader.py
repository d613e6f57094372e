"""Reads a driver's journal, on the worker's side.

The agent can write to the journal too, so nothing in it is trusted.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter, ValidationError

from adapters import logs
from domain.task.masking import masked
from domain.task.thread import Entry, entry, tool_entry
from domain.values import Value

_BATCH_BYTES = 4 * 1024 * 1024
_BATCH_LINES = 500
_MOST_BYTES = 256 * 1024 * 1024  # the rest of a longer journal is not read


class _Message(Value):
    role: Literal["assistant", "tool", "system"]
    text: str
    tool: str | None = None
    input: dict[str, Any] = {}


class _SessionOpened(Value):
    session: Annotated[str, Field(pattern=r"^[^\x00-\x1f]+$", max_length=4096)]


class Outcome(Value):
    """The record of how a turn ended. For a rate limit, `until` is the Unix time of its end."""

    outcome: Literal["success", "error", "limit"]
    text: str
    until: Annotated[float, Field(gt=0, lt=1e10)] | None = None


_RECORD: TypeAdapter[_Message | _SessionOpened | Outcome] = TypeAdapter(
    _Message | _SessionOpened | Outcome
)


@dataclass
class Batch:
    """The records from one read of a journal."""

    end: int  # the offset to read on from
    entries: dict[int, Entry] = field(default_factory=dict)  # by offset
    session: str | None = None
    outcome: Outcome | None = None


def read(path: Path, offset: int, secrets: Sequence[str] = ()) -> Batch:
    """Reads the next records from a byte offset on, and skips any line that is no valid record."""
    batch = Batch(offset)
    if offset >= _MOST_BYTES:
        return batch
    # What follows the last line break may still be being written.
    whole_lines = logs.read(path, offset, _BATCH_BYTES).split(b"\n")[:-1]
    for line in whole_lines[:_BATCH_LINES]:
        with contextlib.suppress(ValidationError):
            # Masked before it is clipped, which could cut a secret in two.
            record = masked(_RECORD.validate_json(line), secrets)
            match record:
                case _Message(role="tool", tool=str(name)):
                    batch.entries[batch.end] = tool_entry(record.text, name, record.input)
                case _Message():
                    batch.entries[batch.end] = entry(record.role, record.text)
                case _SessionOpened():
                    batch.session = record.session
                case Outcome():
                    batch.outcome = record.but(text=entry("system", record.text).text)
        batch.end += len(line) + 1
    return batch
