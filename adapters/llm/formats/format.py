"""What every wire format provides, and the small tools that they share."""

import json
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from domain.errors import BadInput
from domain.llm.messages import Message, Request, Stop, TextPart, Thought, ToolCall
from domain.llm.usage import Tokens

Json = dict[str, Any]
# Text comes in pieces, and the others whole. A piece of text with `provider_fields` ends its block.
Piece = TextPart | ToolCall | Thought

TOO_LONG = "context_length_exceeded"  # as the code of an error

# What reading JSON of the wrong shape raises. Pydantic's error is a ValueError.
WRONG_SHAPE = (LookupError, TypeError, AttributeError, ValueError)


class Reader(ABC):
    """Reads a provider's answer, whole or event by event."""

    def __init__(self) -> None:
        self.model: str | None = None
        self.tokens: Tokens | None = None
        self.stop: Stop | None = None  # set once the answer is complete
        self.error: str | None = None
        self.error_details: Json = {}
        self.rate_limited = False
        self.written = 0  # characters, for when no usage is reported

    @abstractmethod
    def whole(self, answer: Json) -> list[Piece]: ...

    @abstractmethod
    def event(self, data: Json) -> list[Piece]: ...

    def failed(self, error: Any) -> None:
        """For an error inside an answer whose status was 200."""
        details = error if isinstance(error, dict) else {"message": error}
        self.error_details = details
        self.error = str(details.get("message") or error)
        self.rate_limited = any(
            str(details.get(name)).startswith(("429", "rate_limit")) for name in ("code", "type")
        )

    def rest(self) -> list[Piece]:
        """What was held back until the stream's end."""
        return []


class Writer(ABC):
    """Writes an answer for the agent, whole or as events. It gets a thought only in its own format."""

    def __init__(self, asked: Json, model: str) -> None:
        self.asked, self.model = asked, model

    @abstractmethod
    def whole(self, pieces: list[Piece], stop: Stop, tokens: Tokens) -> Json: ...

    @abstractmethod
    def begin(self) -> bytes: ...

    @abstractmethod
    def piece(self, piece: Piece) -> bytes: ...

    @abstractmethod
    def end(self, stop: Stop, tokens: Tokens) -> bytes: ...

    @abstractmethod
    def broken(self, message: str) -> bytes: ...

    def too_long(self, message: str) -> bytes:
        """Return the events that end a stream whose request was past the model's context."""
        return self.broken(message)

    def still_working(self) -> bytes:
        """Return an event with no content, for a client that does not count comments as signs of life."""
        return b""


@dataclass(frozen=True)
class Format:
    path: str
    limit_fields: tuple[str, ...]  # where a request caps its output
    hints: Collection[
        str
    ]  # fields that only tune cost, speed or reasoning, and are dropped between formats
    read_request: Callable[[Json], Request]
    write_request: Callable[[Request], Json]
    reader: type[Reader]
    writer: type[Writer]
    error: Callable[[int, str, str | None], Json]

    def too_long(self, message: str) -> Json:
        """Write the error for a request past the context, so that an agent knows to compact.

        Claude Code goes by these words, and OpenAI's clients by this code.
        """
        return self.error(400, f"The prompt is too long. {message}", TOO_LONG)


class NotCarried(BadInput):
    def __init__(self, what: str) -> None:
        super().__init__(
            f"{what} cannot be carried over to this model's provider, which speaks another API."
        )


def refuse_the_rest(
    body: Json, known: Collection[str], defaults: Mapping[str, Any] | None = None
) -> None:
    for name, value in body.items():
        if name not in known and value not in (None, [], {}, (defaults or {}).get(name)):
            raise NotCarried(f"`{name}`")


def without_none(**fields: Any) -> Json:
    return {name: value for name, value in fields.items() if value is not None}


def count(usage: Any, *path: str) -> int:
    for name in path:
        usage = usage.get(name) if isinstance(usage, dict) else None
    return min(usage, 10**12) if type(usage) is int and usage > 0 else 0


def openai_tokens(usage: Any, read: str, written: str) -> Tokens:
    """OpenAI's two APIs count alike, under different names."""
    return Tokens(
        input=count(usage, read),
        output=count(usage, written),
        cached=count(usage, f"{read}_details", "cached_tokens"),
        cache_written=count(usage, f"{read}_details", "cache_write_tokens"),
    )


def new_id(prefix: str) -> str:
    return f"{prefix}{secrets.token_hex(12)}"


def sse(data: Json, named: bool = True) -> bytes:
    return (f"event: {data['type']}\n" if named else "").encode() + b"data: %s\n\n" % json.dumps(
        data
    ).encode()


def as_message(pieces: list[Piece]) -> Message:
    """Join an answer's pieces of text into its blocks."""
    parts: list[Piece] = []
    for piece in pieces:
        last = parts[-1] if parts else None
        if (
            isinstance(piece, TextPart)
            and isinstance(last, TextPart)
            and last.provider_fields is None
        ):
            parts[-1] = piece.but(text=last.text + piece.text)
        elif (
            isinstance(piece, Thought) and piece.api == "chat"
        ):  # it came first, and is whole only at the end
            parts.insert(0, piece)
        elif not isinstance(piece, TextPart) or piece.text:
            parts.append(piece)
    return Message(role="assistant", parts=tuple(parts))


def openai_error(status: int, message: str, code: str | None) -> Json:
    usual = {
        401: "invalid_api_key",
        413: "request_too_large",
        429: "rate_limit_exceeded",
        502: "provider_error",
    }
    kind = "server_error" if status >= 500 else "invalid_request_error"
    return {
        "error": {
            "message": message,
            "type": kind,
            "param": None,
            "code": code or usual.get(status),
        }
    }
