"""An invocation is one message to a built-in agent, and the calls that answer it. A session links several."""

import json
import re
import secrets
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, Literal

from pydantic import Field

from domain.llm.messages import Message, Tool, ToolCall
from domain.llm.usage import Tokens
from domain.values import Value

Fault = Literal["timeout", "rate_limited", "internal_error", "aborted"]
Shape = Literal[
    "findings", "vulnerabilities", "confirmed"
]  # the key of the JSON that a reviewer must answer with
StopReason = Literal["end_turn", "max_turns", "max_tokens"]

USUAL_TURNS = 10
SUMMARY_PROMPT = (
    "Summarize the conversation below for yourself, to carry it on later. Keep every name, number, decision and open "
    "question. Answer with the summary alone."
)


def new_id(kind: str) -> str:
    return f"{kind}_{secrets.token_hex(16 if kind == 'sess' else 6)}"


class Tree(Value):
    """A commit in a mirror, which the agent may read."""

    address: str
    commit: str


class ToolUse(Value):
    id: str
    tool_name: str
    input: dict[str, Any]
    output: Any = None
    error: str | None = None
    duration_ms: int = 0


class Invocation(Value):
    id: str = Field(default_factory=lambda: new_id("inv"))
    agent: str
    variables: dict[str, Any] = {}
    session: str | None = None
    run_id: str | None = None
    streamed: bool = False
    seconds_left: float  # only work counts, and Shiftboss's downtime does not
    tree: Tree | None = None
    shape: Shape | None = None

    state: Literal["running", "completed", "failed"] = "running"
    started_at: datetime = Field(default_factory=lambda: datetime.now(UTC))
    ended_at: datetime | None = None
    turns: int = 0
    tokens: Tokens = Tokens()
    errors: int = 0  # of the provider, in a row
    halvings: int = 0
    tools: tuple[Tool, ...] | None = None  # fixed at its first model call
    asked_again: bool = False
    calling: int | None = None  # the length of the conversation when a tool was last started
    tool_calls: tuple[ToolUse, ...] = ()
    output: str = ""
    stop_reason: StopReason = "end_turn"  # once it is completed
    fault: Fault | None = None
    error: str | None = None

    @property
    def milliseconds(self) -> int:
        return round(
            ((self.ended_at or datetime.now(UTC)) - self.started_at).total_seconds() * 1000
        )

    def completed(self, output: str) -> "Invocation":
        return self.but(state="completed", output=output, ended_at=datetime.now(UTC))

    def unfinished(self, output: str, reason: StopReason, cause: str) -> "Invocation":
        """End it with the answer so far. A pipeline's step that has no answer yet fails."""
        if self.run_id and reason == "max_turns":
            return self.failed(f"{cause} (`{reason}`).")
        return self.completed(output).but(stop_reason=reason)

    def failed(self, error: str, fault: Fault = "internal_error") -> "Invocation":
        return self.but(state="failed", fault=fault, error=error, ended_at=datetime.now(UTC))


class Session(Value):
    id: str = Field(default_factory=lambda: new_id("sess"))
    agent: str
    created_at: datetime = Field(default_factory=lambda: datetime.now(UTC))
    idle_seconds: float
    variables: dict[str, Any] = {}
    summary: str = ""
    messages: tuple[Message, ...] = ()
    answering: str | None = None  # an invocation


def fill(template: str, variables: Mapping[str, Any]) -> str:
    """One pass, so that a value stays text. A name with no value stays as it is written."""

    def look_up(match: re.Match[str]) -> str:
        value: Any = variables
        for name in [match[1]] if match[1] in variables else match[1].split("."):
            if not isinstance(value, Mapping) or name not in value:
                return match[0]
            value = value[name]
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    return re.sub(r"\{\{\s*([\w.-]+)\s*\}\}", look_up, template)


def window(messages: Sequence[Message], size: int) -> tuple[Message, ...]:
    """The latest whole exchanges that fit. If not even the last does, its question and its answer."""
    starts = [
        at for at, message in enumerate(messages) if message.role == "user" and not message.results
    ]
    start = next((at for at in starts if len(messages) - at <= size), None)
    kept = (
        messages[start:]
        if start is not None
        else [messages[starts[-1]], messages[-1]]
        if starts
        else []
    )
    return tuple(kept)


def as_text(messages: Sequence[Message]) -> str:
    lines = []
    for message in messages:
        lines += [f"{message.role}: {message.text}"] * bool(message.text)
        lines += [f"tool call: {call.name} {call.arguments}" for call in message.calls]
        lines += [f"tool result: {result.text}" for result in message.results]
    return "\n".join(lines)


def next_call(conversation: Sequence[Message]) -> ToolCall | None:
    """Each result is a message of its own, in the order of the calls."""
    for answered, message in enumerate(reversed(conversation)):
        if not message.results:
            return next(iter(message.calls[answered:]), None)
    return None


def as_json(text: str) -> Any:
    """None if it is not JSON that can be stored and sent again."""
    try:
        value = json.loads(text)
        json.dumps(value, allow_nan=False, ensure_ascii=False).encode()
    except (ValueError, RecursionError):
        return None
    return value if text.count("[") + text.count("{") < 100 or _depth(value) < 100 else None


def as_object(answer: str) -> dict[str, Any] | None:
    """Models like to put their JSON in a fence."""
    fenced = re.fullmatch(
        r"```(?:json)?\s*\n(.*)\n\s*```", answer.strip(), re.DOTALL | re.IGNORECASE
    )
    value = as_json(fenced[1] if fenced else answer)
    return value if isinstance(value, dict) else None


def _depth(value: Any) -> int:
    level, depth = [value], 0
    while level := [
        one.values() if isinstance(one, dict) else one
        for one in level
        if isinstance(one, dict | list)
    ]:
        level, depth = [child for group in level for child in group], depth + 1
    return depth
