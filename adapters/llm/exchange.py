"""Reads a provider's answer, and writes it in the agent's format.

If both speak the same API, the answer passes through, and is read only for its usage and errors.
"""

import json
import math
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from functools import cached_property
from typing import TYPE_CHECKING

from adapters.llm import provider_errors, upstream
from adapters.llm.formats import chat
from adapters.llm.formats.format import (
    MALFORMED_JSON_ERRORS,
    Json,
    Piece,
    Reader,
    Writer,
    as_message,
)
from adapters.llm.provider_errors import ModelError
from adapters.llm.provider_request import BYTES_PER_TOKEN, ProviderRequest, estimate_tokens
from adapters.llm.quirks import Quirk
from domain.llm import reasoning
from domain.llm.messages import Message, TextPart, ToolCall
from domain.llm.usage import Tokens
from domain.text import hide

if TYPE_CHECKING:
    from aiohttp import ClientResponse

__all__ = ["BYTES_PER_TOKEN", "Exchange", "estimate_tokens"]

Events = list[tuple[bytes, bytes]]  # each event as it came, and its data

_KEEP_ALIVE_COMMENT = b": working\n\n"
_SIGN_OF_LIFE_SECONDS = 10
_FIRST_CONTENT_EVENTS = ("content_block_start", "response.output_item.added")
_MAX_MODEL_NAME = 200


class Exchange(ProviderRequest):
    """One model call: its request, and the answer as far as it has been read."""

    _begun = False
    # What `check_start` has read: a whole answer, or a stream from its first event on.
    _content: bytes | None = None
    _events: AsyncIterator[Events] | None = None

    @cached_property
    def reader(self) -> Reader:
        """The reader of the provider's format."""
        return self.theirs.reader()

    @cached_property
    def writer(self) -> Writer:
        """The writer of the agent's format."""
        return self.ours.writer(self.asked, self.model.name)

    @cached_property
    def _pieces(self) -> list[Piece]:
        return []

    @property
    def tokens(self) -> Tokens:
        """The reported usage, or an estimate for an answer that broke off or reported none."""
        reported = self.reader.tokens
        if reported and not reported.input + reported.output:  # some servers send zeros
            reported = None
        if reported and self.reader.stop:
            return reported
        written = math.ceil(self.reader.written / BYTES_PER_TOKEN)
        if self.max_output:
            written = min(written, self.max_output)
        estimate = reported or Tokens(input=self.input_estimate)
        return estimate.but(output=max(estimate.output, written))

    @property
    def answered_by(self) -> str:
        """The model that the answer names, or else the model that was asked."""
        name = self.reader.model
        if isinstance(name, str) and name.isprintable() and 0 < len(name) < _MAX_MODEL_NAME:
            return name
        return self.model.name

    @property
    def answer(self) -> Message:
        """The whole answer to a translated request, with its private data."""
        try:
            answer = _as_storable(as_message(self._pieces).but(author=self.model.identity))
        except MALFORMED_JSON_ERRORS:
            raise ModelError(502, "The provider's answer is nested too deeply to keep.") from None
        return reasoning.bind(answer, self.sent) if Quirk.BINDS_THINKING in self.quirks else answer

    def is_stream(self, response: "ClientResponse") -> bool:
        """Tells whether a stream was asked for, and the provider sends one."""
        return self.streamed and "event-stream" in response.headers.get("content-type", "")

    async def check_start(self, response: "ClientResponse", is_stream: bool) -> None:
        """Raises the error that an answer with the status 200 may hold in place of any content.

        It uses a reader of its own, and keeps what it has read, so the answer can be read again.
        """
        reader = self.theirs.reader()
        if not is_stream:
            self._content = await upstream.read_whole(response)
            self._read_whole(reader, self._content)
            return
        rest = upstream.read_events(response)
        early: Events = []
        async for events in rest:
            early += events
            parsed = [self._read_event(text, reader) for _, text in events]
            has_content = any(data.get("type") in _FIRST_CONTENT_EVENTS for data, _ in parsed)
            if has_content or reader.error or reader.written or reader.stop:
                break
        else:
            reader.failed("its stream ended early")
        if reader.error and not reader.written:
            raise self.failure(reader)
        self._events = _chained(early, rest)

    async def content(self, response: "ClientResponse") -> bytes:
        """Returns the body of an answer that is not a stream."""
        return await upstream.read_whole(response) if self._content is None else self._content

    def read_whole(self, content: bytes) -> list[Piece]:
        """Reads a whole answer into the neutral form, or raises the error that it holds."""
        pieces = self._read_whole(self.reader, content)
        self.writer.model = self.answered_by
        return pieces

    def whole(self, content: bytes) -> bytes:
        """Writes a whole answer for the agent, as events if the agent asked for a stream.

        A provider may answer whole even when it was asked for a stream.
        """
        pieces = self.read_whole(content)
        if not self.alike:
            pieces = self._collect(pieces)
        stop = self.reader.stop or "end"
        if self.streamed:
            events = self.writer.begin() + b"".join(map(self.writer.piece, pieces))
            return events + self.writer.end(stop, self.tokens)
        if self.alike:
            return content
        return json.dumps(self.writer.whole(pieces, stop, self.tokens)).encode()

    async def stream(
        self,
        response: "ClientResponse",
        ended: Callable[[], None],
        succeeded: Callable[[], Awaitable[None]] | None = None,
    ) -> AsyncGenerator[bytes]:
        """Yields the answer's events in the agent's format.

        Whatever the provider does, the stream ends with its format's last event or with an error.
        `succeeded` and `ended` are called just before that.
        """
        last_event_at = time.monotonic()
        unsent: list[bytes] = []
        try:
            async for events in self._events or upstream.read_events(response):
                for raw, text in events:
                    unsent.append(self._relay_event(raw, text))
                if self.alike and response.content.at_eof():
                    continue  # the last events share one write with the ending
                output = b"".join(unsent)
                unsent.clear()
                if self.alike:
                    if output:
                        yield output
                    continue
                # Thinking is held back, and a tool call until it is whole. Either can take minutes.
                if not output and time.monotonic() - last_event_at >= _SIGN_OF_LIFE_SECONDS:
                    output = self._begin_once() + self.writer.still_working()
                if output:
                    last_event_at = time.monotonic()
                yield output or _KEEP_ALIVE_COMMENT
            ending = self._last_events()
            if succeeded:
                await succeeded()
        except ModelError as error:
            write = self.writer.too_long if error.is_too_long else self.writer.broken
            ending = write(self.discreet(str(error)))
        ended()
        yield b"".join(unsent) + ending

    async def pieces(self, response: "ClientResponse", is_stream: bool) -> AsyncGenerator[Piece]:
        """Yields the answer's text and tool calls in the neutral form, as they come."""
        if not is_stream:
            content = await self.content(response)
            for piece in self._collect(self.read_whole(content)):
                yield piece
            return
        async for events in self._events or upstream.read_events(response):
            for _, text in events:
                _, pieces = self._read_event(text, self.reader)
                for piece in self._collect(pieces):
                    yield piece
        self._check_ended()
        for piece in self._collect(self._held_back()):
            yield piece

    def failure(self, reader: Reader) -> ModelError:
        """Returns the error that an answer held, or that its early end stands for."""
        reason = self.discreet(f"The provider failed: {reader.error or 'its stream ended early.'}")
        return provider_errors.read_error_in_answer(
            reader.error_details, reason, reader.rate_limited
        )

    def discreet(self, message: str) -> str:
        """Hides the provider's secrets in a message."""
        return hide(message, self.provider.secrets)

    def _collect(self, pieces: list[Piece]) -> list[Piece]:
        """Adds pieces to the answer, and returns them without their private data."""
        self._pieces.extend(pieces)
        public: list[Piece] = []
        for piece in pieces:
            if isinstance(piece, ToolCall):
                public.append(ToolCall(id=piece.id, name=piece.name, arguments=piece.arguments))
            elif isinstance(piece, TextPart) and piece.text:
                public.append(TextPart(text=piece.text))
        return public

    def _read_whole(self, reader: Reader, content: bytes) -> list[Piece]:
        answer = provider_errors.as_object(content) or {}
        try:
            pieces = reader.whole(answer)
        except MALFORMED_JSON_ERRORS:
            reason = f"its answer makes no sense: {self._start_of(content)}"
            reader.failed(answer.get("error") or reason)
        if reader.error:
            raise self.failure(reader)
        return pieces

    def _read_event(self, text: bytes, reader: Reader) -> tuple[Json, list[Piece]]:
        """Gives an event's data to a reader, and returns its JSON and the pieces that it held."""
        if text == b"[DONE]" and self.provider.api == "chat":
            reader.stop = reader.stop or "end"
        if text in (b"", b"[DONE]"):
            return {}, []
        try:
            data = json.loads(text)
            if not isinstance(data, dict):
                raise TypeError("an event is a JSON object")
            return data, reader.event(data)
        except MALFORMED_JSON_ERRORS:
            shown = self._start_of(text)
            raise ModelError(502, f"The provider's answer makes no sense: {shown}") from None

    def _held_back(self) -> list[Piece]:
        """Returns the pieces that the reader could only put together at the stream's end."""
        try:
            return self.reader.rest()
        except MALFORMED_JSON_ERRORS:
            raise ModelError(502, "The provider's answer has a malformed tool call.") from None

    def _start_of(self, content: bytes) -> str:
        """Returns the start of an answer, for an error. A secret is hidden before it is cut."""
        return self.discreet(content.decode(errors="replace"))[:300]

    def _check_ended(self) -> None:
        """Raises unless the stream brought a complete answer."""
        if self.reader.error or not self.reader.stop:
            raise self.failure(self.reader)

    def _relay_event(self, raw: bytes, text: bytes) -> bytes:
        """Reads one of the provider's events, and returns what the agent gets for it."""
        data, pieces = self._read_event(text, self.reader)
        if text == b"[DONE]":  # `_last_events` writes it, once the call is charged
            return b""
        if not text:  # a comment
            return raw if self.alike else b""
        if not self.alike:
            return self._translate(pieces)
        if self.reader.error:
            return self.discreet(raw.decode(errors="replace")).encode()
        # The gateway always asks for the usage, which the agent may not expect.
        is_usage = self.provider.api == "chat" and data.get("usage") and not data.get("choices")
        return b"" if is_usage and not chat.wants_usage(self.asked) else raw

    def _translate(self, pieces: list[Piece]) -> bytes:
        """Adds pieces to the answer, and returns them as events in the agent's format."""
        return self._begin_once() + b"".join(map(self.writer.piece, self._collect(pieces)))

    def _begin_once(self) -> bytes:
        """Returns the events that open the agent's stream, or nothing if they have been sent."""
        self.writer.model = self.answered_by
        if self._begun:
            return b""
        self._begun = True
        return self.writer.begin()

    def _last_events(self) -> bytes:
        """Returns the events that close the agent's stream, or raises if the answer is broken."""
        if self.reader.error and self.alike:  # the provider's own error has been passed on
            return b""
        self._check_ended()
        if self.alike:
            return chat.DONE if self.provider.api == "chat" else b""  # some providers leave it out
        held_back = self._translate(self._held_back())
        return held_back + self.writer.end(self.reader.stop or "end", self.tokens)


def _as_storable(answer: Message) -> Message:
    """Joins the halves of each surrogate pair, and replaces any half that stands alone.

    JSON allows a half, as when a stream splits an emoji between two events. UTF-8 does not.
    """
    document = json.dumps(answer.model_dump(), ensure_ascii=False)
    mended = document.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    return Message.model_validate_json(mended)


async def _chained(first: Events, rest: AsyncIterator[Events]) -> AsyncIterator[Events]:
    yield first
    async for events in rest:
        yield events
