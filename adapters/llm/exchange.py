"""One call's bytes, from the agent's format to the provider's and back. Like to like passes through."""

import json
import re
from collections.abc import AsyncGenerator, Callable
from typing import TYPE_CHECKING

from adapters.llm import refusals, upstream
from adapters.llm.formats import chat
from adapters.llm.formats.format import WRONG_SHAPE, Json, Piece, count
from adapters.llm.formats.table import FORMATS
from adapters.llm.refusals import ModelError
from domain.config import Model, Provider
from domain.dialogue import Api
from domain.errors import BadInput
from domain.text import shorten
from domain.usage import Tokens

if TYPE_CHECKING:
    from aiohttp import ClientResponse

BYTES_PER_TOKEN = 3  # code and JSON come near this, and prose does better
_TOKENS_PER_IMAGE = 2000
_BYTES_PER_PDF_TOKEN = 20
_INLINE_FILE = re.compile(rb'(?:;base64,|"data": ")([A-Za-z0-9+/=]{1000,})')
_STILL_THERE = b": working\n\n"


def estimate_tokens(body: bytes) -> int:
    files = _INLINE_FILE.findall(body)
    pages = sum(len(file) for file in files if file.startswith(b"JVBER")) // _BYTES_PER_PDF_TOKEN
    return (len(body) - sum(map(len, files))) // BYTES_PER_TOKEN + 1 + len(files) * _TOKENS_PER_IMAGE + pages


class Exchange:
    def __init__(self, api: Api, asked: Json, model: Model, provider: Provider) -> None:
        self.asked, self.model, self.provider = asked, model, provider
        self.alike, self.streamed = api == provider.api, asked.get("stream") is True
        self.ours, self.theirs = FORMATS[api], FORMATS[provider.api]
        self.reader, self.writer = self.theirs.reader(), self.ours.writer(asked, model.name)
        needed = "input" if api == "responses" else "messages"
        if not isinstance(asked.get(needed), list | str) and not asked.keys() & {"prompt", "previous_response_id"}:
            raise BadInput(f"The request needs `{needed}`.")
        if asked.get("background"):
            raise BadInput("`background` is not supported: such a call's usage cannot be counted.")
        self.max_output = next((count(asked, name) for name in self.ours.limit_fields if count(asked, name)), None)
        self.body = self._translated(api) | {"model": model.name}
        if self.streamed and provider.api == "chat":
            options = self.body.get("stream_options")
            self.body["stream_options"] = (options if isinstance(options, dict) else {}) | {"include_usage": True}
        if (self.max_output and not self.alike) or (provider.api == "anthropic" and not self.max_output):
            self.limit_output(min(self.max_output or model.default_output, model.most_output))
        self._begun = False
        self._encoded = json.dumps(self.body).encode()
        self.input_estimate = estimate_tokens(self._encoded)

    def _translated(self, api: Api) -> Json:
        given = {name: value for name, value in self.asked.items() if name not in self.provider.drop}
        if self.alike:
            return given
        try:
            request = self.ours.read_request({name: given[name] for name in given.keys() - self.ours.hints})
        except WRONG_SHAPE as error:
            raise BadInput(f"This is not a valid `{api}` request: {shorten(repr(error), 300)}") from None
        body = self.theirs.write_request(request) | ({"stream": True} if self.streamed else {})
        return {name: value for name, value in body.items() if name not in self.provider.drop}

    def limit_output(self, tokens: int) -> None:
        fields = self.theirs.limit_fields
        usual = fields[-1] if re.search(r"\.(openai|azure)\.com", self.provider.base_url) else fields[0]
        for name in [name for name in fields if self.body.get(name)] or [usual]:
            if self.body.get(name) != tokens:
                self.body[name], self._encoded = tokens, b""
        self.max_output = tokens

    @property
    def encoded(self) -> bytes:
        return self._encoded or json.dumps(self.body).encode()

    @property
    def tokens(self) -> Tokens:
        """As reported. For an answer that broke off, or reported nothing, the size of the text stands in."""
        reported, written = self.reader.tokens, -(-self.reader.written // BYTES_PER_TOKEN)
        reported = reported if reported and reported.input + reported.output else None  # some servers send zeros
        if reported and self.reader.stop:
            return reported
        guess = reported or Tokens(input=self.input_estimate)
        return guess.but(output=max(guess.output, min(written, self.max_output or written)))

    @property
    def answered_by(self) -> str:
        named = self.reader.model
        return named if isinstance(named, str) and named.isprintable() and 0 < len(named) < 200 else self.model.name

    def read_whole(self, content: bytes) -> list[Piece]:
        answer = refusals.as_object(content) or {}
        try:
            pieces = self.reader.whole(answer)
        except WRONG_SHAPE:
            self.reader.failed(
                answer.get("error") or f"its answer makes no sense: {content[:300].decode(errors='replace')}"
            )
        if self.reader.error:
            raise ModelError(
                429 if self.reader.rate_limited else 502, self.discreet(f"The provider failed: {self.reader.error}")
            )
        self.writer.model = self.answered_by
        return pieces

    def whole(self, content: bytes) -> bytes:
        """A provider may answer whole even when it was asked for a stream."""
        pieces, writer = self.read_whole(content), self.writer
        stop = self.reader.stop or "end"
        if self.streamed:
            return writer.begin() + b"".join(map(writer.piece, pieces)) + writer.end(stop, self.tokens)
        return content if self.alike else json.dumps(writer.whole(pieces, stop, self.tokens)).encode()

    async def stream(self, response: "ClientResponse", ended: Callable[[], None]) -> AsyncGenerator[bytes]:
        """Ends with its format's last event or with an error, whatever the provider does."""
        try:
            async for events in upstream.read_events(response):
                passed = b"".join(self._event(*event) for event in events)
                if passed or not self.alike:  # a tool call is held back until it is whole, which can take minutes
                    yield passed or _STILL_THERE
            ending = self._ending()
        except ModelError as error:
            ending = self.writer.broken(self.discreet(str(error)))
        ended()
        yield ending

    async def pieces(self, response: "ClientResponse", is_stream: bool) -> AsyncGenerator[Piece]:
        """The answer in the neutral form, as it comes."""
        if not is_stream:
            for piece in self.read_whole(await upstream.read_whole(response)):
                yield piece
            return
        async for events in upstream.read_events(response):
            for _, text in events:
                for piece in self._read_event(text)[1]:
                    yield piece
        self._check_ended()
        for piece in self.reader.rest():
            yield piece

    def _read_event(self, text: bytes) -> tuple[Json, list[Piece]]:
        if text == b"[DONE]":
            self.reader.stop = self.reader.stop or ("end" if self.provider.api == "chat" else None)
        if text in (b"", b"[DONE]"):
            return {}, []
        try:
            return (data := json.loads(text)), self.reader.event(data)
        except WRONG_SHAPE:
            raise ModelError(
                502, f"The provider's answer makes no sense: {text[:300].decode(errors='replace')}"
            ) from None

    def _check_ended(self) -> None:
        if self.reader.error or not self.reader.stop:
            reason = self.discreet(f"The provider failed: {self.reader.error or 'its stream ended early'}.")
            raise ModelError(429 if self.reader.rate_limited else 502, reason)

    def _event(self, raw: bytes, text: bytes) -> bytes:
        data, pieces = self._read_event(text)
        if text in (b"", b"[DONE]"):
            return raw if self.alike and not text else b""
        if not self.alike:
            return self._begin() + b"".join(map(self.writer.piece, pieces))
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
        held = self._begin() + b"".join(map(self.writer.piece, self.reader.rest()))
        return held + self.writer.end(self.reader.stop or "end", self.tokens)

    def discreet(self, message: str) -> str:
        return message.replace(self.provider.api_key, "***") if self.provider.api_key else message
