"""Reads a provider's answer, and writes it in the agent's format. Like to like passes through."""

import json
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from functools import cached_property
from typing import TYPE_CHECKING

from adapters.llm import provider_errors, upstream
from adapters.llm.formats import chat
from adapters.llm.formats.format import WRONG_SHAPE, Json, Piece, Reader, Writer, as_message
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

Events = list[tuple[bytes, bytes]]  # each as it came, and its data

_STILL_THERE = b": working\n\n"
_SIGN_OF_LIFE_SECONDS = 10
_FIRST_CONTENT = ("content_block_start", "response.output_item.added")


class Exchange(ProviderRequest):
    """One call: its request, and the answer as far as it has been read."""

    _begun = False
    _content: bytes | None = None  # of a whole answer that `check_start` has read
    _events: AsyncIterator[Events] | None = (
        None  # the rest of a stream that `check_start` has begun
    )

    @cached_property
    def reader(self) -> Reader:
        return self.theirs.reader()

    @cached_property
    def writer(self) -> Writer:
        return self.ours.writer(self.asked, self.model.name)

    @cached_property
    def _pieces(self) -> list[Piece]:
        return []

    @property
    def tokens(self) -> Tokens:
        """As reported. For an answer that broke off, or reported nothing, the size of the text stands in."""
        reported, written = self.reader.tokens, -(-self.reader.written // BYTES_PER_TOKEN)
        reported = (
            reported if reported and reported.input + reported.output else None
        )  # some servers send zeros
        if reported and self.reader.stop:
            return reported
        guess = reported or Tokens(input=self.input_estimate)
        return guess.but(output=max(guess.output, min(written, self.max_output or written)))

    @property
    def answered_by(self) -> str:
        named = self.reader.model
        return (
            named
            if isinstance(named, str) and named.isprintable() and 0 < len(named) < 200
            else self.model.name
        )

    @property
    def answer(self) -> Message:
        """The whole answer to a translated request, with its private data."""
        answer = as_message(self._pieces).but(author=self.model.identity)
        return reasoning.bind(answer, self.sent) if Quirk.BINDS_THINKING in self.quirks else answer

    async def check_start(self, response: "ClientResponse", is_stream: bool) -> None:
        """Raise the error that an answer with the status 200 may hold in place of any content."""
        if not is_stream:
            self._content = await upstream.read_whole(response)
            self._read_whole(self.theirs.reader(), self._content)
            return
        reader, rest = self.theirs.reader(), upstream.read_events(response)
        early: Events = []
        async for events in rest:
            early += events
            kinds = [self._read_event(text, reader)[0].get("type") for _, text in events]
            if (
                reader.error
                or reader.written
                or reader.stop
                or any(kind in _FIRST_CONTENT for kind in kinds)
            ):
                break
        else:
            reader.failed("its stream ended early")
        if reader.error and not reader.written:
            raise self.failure(reader)
        self._events = _chained(early, rest)

    async def content(self, response: "ClientResponse") -> bytes:
        return await upstream.read_whole(response) if self._content is None else self._content

    def read_whole(self, content: bytes) -> list[Piece]:
        pieces = self._read_whole(self.reader, content)
        self.writer.model = self.answered_by
        return pieces

    def whole(self, content: bytes) -> bytes:
        """A provider may answer whole even when it was asked for a stream."""
        pieces, writer = self.read_whole(content), self.writer
        if not self.alike:
            pieces = self._for_the_agent(pieces)
        stop = self.reader.stop or "end"
        if self.streamed:
            return (
                writer.begin() + b"".join(map(writer.piece, pieces)) + writer.end(stop, self.tokens)
            )
        return (
            content if self.alike else json.dumps(writer.whole(pieces, stop, self.tokens)).encode()
        )

    async def stream(
        self,
        response: "ClientResponse",
        ended: Callable[[], None],
        succeeded: Callable[[], Awaitable[None]] | None = None,
    ) -> AsyncGenerator[bytes]:
        """Ends with its format's last event or with an error, whatever the provider does."""
        last_event_at = time.monotonic()
        try:
            async for events in self._events or upstream.read_events(response):
                passed = b"".join(self._event(*event) for event in events)
                if self.alike:
                    if passed:
                        yield passed
                    continue
                # Thinking is held back, and a tool call until it is whole. Either can take minutes.
                if not passed and time.monotonic() - last_event_at >= _SIGN_OF_LIFE_SECONDS:
                    passed = self._begin() + self.writer.still_working()
                if passed:
                    last_event_at = time.monotonic()
                yield passed or _STILL_THERE
            ending = self._ending()
            if succeeded:
                await succeeded()
        except ModelError as error:
            write = self.writer.too_long if error.is_too_long else self.writer.broken
            ending = write(self.discreet(str(error)))
        ended()
        yield ending

    async def pieces(self, response: "ClientResponse", is_stream: bool) -> AsyncGenerator[Piece]:
        """The answer in the neutral form, as it comes."""
        if not is_stream:
            for piece in self._for_the_agent(self.read_whole(await self.content(response))):
                yield piece
            return
        async for events in self._events or upstream.read_events(response):
            for _, text in events:
                for piece in self._for_the_agent(self._read_event(text, self.reader)[1]):
                    yield piece
        self._check_ended()
        for piece in self._for_the_agent(self.reader.rest()):
            yield piece

    def _for_the_agent(self, pieces: list[Piece]) -> list[Piece]:
        """Note these pieces of the answer, and return what of them is not private."""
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
        except WRONG_SHAPE:
            reader.failed(
                answer.get("error")
                or f"its answer makes no sense: {content[:300].decode(errors='replace')}"
            )
        if reader.error:
            raise self.failure(reader)
        return pieces

    def _read_event(self, text: bytes, reader: Reader) -> tuple[Json, list[Piece]]:
        if text == b"[DONE]":
            reader.stop = reader.stop or ("end" if self.provider.api == "chat" else None)
        if text in (b"", b"[DONE]"):
            return {}, []
        try:
            data = json.loads(text)
            return data, reader.event(data)
        except WRONG_SHAPE:
            shown = self.discreet(text[:300].decode(errors="replace"))
            raise ModelError(502, f"The provider's answer makes no sense: {shown}") from None

    def _check_ended(self) -> None:
        if self.reader.error or not self.reader.stop:
            raise self.failure(self.reader)

    def failure(self, reader: Reader) -> ModelError:
        """Return the error that an answer held, or that its early end stands for."""
        reason = self.discreet(f"The provider failed: {reader.error or 'its stream ended early.'}")
        return provider_errors.inside_an_answer(reader.error_details, reason, reader.rate_limited)

    def _event(self, raw: bytes, text: bytes) -> bytes:
        data, pieces = self._read_event(text, self.reader)
        if text in (b"", b"[DONE]"):
            return raw if self.alike and not text else b""
        if not self.alike:
            return self._begin() + b"".join(map(self.writer.piece, self._for_the_agent(pieces)))
        if self.reader.error:
            return self.discreet(raw.decode(errors="replace")).encode()
        unasked = self.provider.api == "chat" and data.get("usage") and not data.get("choices")
        return b"" if unasked and not chat.wants_usage(self.asked) else raw

    def _begin(self) -> bytes:
        begun, self._begun, self.writer.model = self._begun, True, self.answered_by
        return b"" if begun else self.writer.begin()

    def _ending(self) -> bytes:
        if self.reader.error and self.alike:
            return b""
        self._check_ended()
        if self.alike:
            return chat.DONE if self.provider.api == "chat" else b""  # some providers leave it out
        held = self._begin() + b"".join(
            map(self.writer.piece, self._for_the_agent(self.reader.rest()))
        )
        return held + self.writer.end(self.reader.stop or "end", self.tokens)

    def discreet(self, message: str) -> str:
        return hide(message, self.provider.secrets)


async def _chained(first: Events, rest: AsyncIterator[Events]) -> AsyncIterator[Events]:
    yield first
    async for events in rest:
        yield events
