"""Writes a driver's journal, and the log that people read.

The journal is JSON lines: `{role, text}` for the thread, with `{tool, input}` for a tool call,
`{session}` once there is a conversation worth resuming, and `{outcome, text, until}` at the end.
It is a file because the worker, which reads it, may be down while the agent runs.
"""

import json
import sys
from typing import Any, Literal

Json = dict[str, Any]

JOURNAL = "journal.jsonl"
_LOG_LINES = 20  # of a tool's output
_LONGEST_TEXT = 200_000
_LONGEST_NAME = 1000  # of a tool or an argument
_MOST_ARGUMENTS = 100


class Journal:
    """The record of one turn, which a driver appends to as the agent works."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._session: str | None = None
        self.has_progress = False
        self.ended: Literal["success", "error", "limit"] | None = None
        self.last_words = ""

    def opened(self, session: str) -> None:
        """Notes the id of the agent's conversation, which `progress` later records."""
        self._session = session
        self.has_progress = False
        self.ended = None

    def say(
        self, role: Literal["assistant", "tool", "system"], text: str, shown: str | None = None
    ) -> None:
        """Records a message: `text` for the thread, and `shown` for the log if that differs."""
        if not text.strip():
            return
        if role != "system":
            self.progress()
        if role == "assistant":
            self.last_words = text
        show(text if shown is None else shown)
        self._write({"role": role, "text": text[:_LONGEST_TEXT]})

    def tool_began(self, what: str) -> None:
        """Shows in the log that a tool call has started."""
        self.progress()
        show(what)

    def tool_ended(
        self, what: str, output: str, name: str = "unknown", given: object = None
    ) -> None:
        """Records a finished call from its headline and output. The log gets an excerpt."""
        self.tool_used(name, given, f"{what}\n{output}".strip(), shown=excerpt(output))

    def tool_used(self, name: str, given: object, text: str, shown: str) -> None:
        """Records a finished call: `text` for the thread, and `shown` for the log."""
        self.progress()
        show(shown)
        call = {"tool": name[:_LONGEST_NAME], "input": _arguments(given)}
        self._write({"role": "tool", "text": text[:_LONGEST_TEXT], **call})

    def progress(self) -> None:
        """Notes that the agent has begun to work, and records its session the first time.

        Only then is the prompt surely in the conversation, which makes that worth resuming.
        """
        if not self.has_progress and self._session:
            self._write({"session": self._session})
        self.has_progress = True

    def end(
        self, outcome: Literal["success", "error", "limit"], text: str, until: float | None = None
    ) -> None:
        """Records how the turn ended. For a rate limit, `until` is the Unix time of its end."""
        self.ended = outcome
        if outcome != "success" and text != self.last_words:
            show(text)
        self._write({"outcome": outcome, "text": text[:_LONGEST_TEXT], "until": until})

    def _write(self, record: Json) -> None:
        with open(self._path, "a", encoding="utf-8", errors="replace") as file:
            file.write(json.dumps(record, ensure_ascii=False) + "\n")


def _arguments(given: object) -> Json:
    """Makes a tool's input an object that is small enough for the worker to read as one line."""
    if not isinstance(given, dict):
        return {} if given is None else _arguments({"input": given})
    kept = list(given.items())[:_MOST_ARGUMENTS]
    arguments = {}
    for name, value in kept:
        room = _LONGEST_TEXT // len(kept)
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        arguments[name[:_LONGEST_NAME]] = value if len(text) <= room else text[:room]
    return arguments


def excerpt(output: str) -> str:
    """Returns a tool's output as the log shows it: indented, and with its middle left out."""
    lines = [line[:300] for line in output.strip("\n").splitlines()]
    if len(lines) > _LOG_LINES:
        head = lines[: _LOG_LINES // 4]
        tail = lines[-_LOG_LINES * 3 // 4 :]
        lines = [*head, f"… {len(lines) - _LOG_LINES} more lines", *tail]
    return "\n".join(f"    {line}" for line in lines)


def show(text: str) -> None:
    """Prints a line to the attempt's log, which is the driver's standard output."""
    if text:
        sys.stdout.buffer.write(text.encode(errors="replace") + b"\n")
        sys.stdout.buffer.flush()
