"""Writes the request that a provider gets, from the one that an agent made."""

import json
import math
import re
from collections.abc import Mapping, Set

from adapters.llm import quirks
from adapters.llm.formats.format import WRONG_SHAPE, Json, count
from adapters.llm.formats.registry import FORMATS
from adapters.llm.quirks import Quirk
from domain.config import Model, Provider
from domain.errors import BadInput
from domain.llm import model_names, reasoning, saved_answers
from domain.llm.budget import LEAST_OUTPUT
from domain.llm.messages import Api, Message, Request, text_message
from domain.llm.saved_answers import SavedAnswer
from domain.text import shorten

BYTES_PER_TOKEN = 3  # code and JSON come near this, and prose does better
_TOKENS_PER_IMAGE = 2000
_BYTES_PER_PDF_TOKEN = 20
_INLINE_FILE = re.compile(rb'(?:;base64,|"data": ")([A-Za-z0-9+/=]{1000,})')
_LEAST_THINKING = 1024  # Anthropic's smallest `budget_tokens`
_SAME_API_FIELDS = (
    "seed",
    "top_k",
    "frequency_penalty",
    "presence_penalty",
)  # that the neutral form lacks


def estimate_tokens(body: bytes) -> int:
    files = _INLINE_FILE.findall(body)
    pages = sum(len(file) for file in files if file.startswith(b"JVBER")) // _BYTES_PER_PDF_TOKEN
    return (
        (len(body) - sum(map(len, files))) // BYTES_PER_TOKEN
        + 1
        + len(files) * _TOKENS_PER_IMAGE
        + pages
    )


class ProviderRequest:
    """One call's request. Between like formats it passes through; otherwise it is translated.

    A fallback's request is always translated, which leaves the first provider's private data out.
    Shiftboss's own agents give `request`, which is in the neutral form already.
    """

    def __init__(
        self,
        api: Api,
        asked: Json,
        model: Model,
        provider: Provider,
        *,
        request: Request | None = None,
        is_fallback: bool = False,
    ) -> None:
        self.api, self.asked, self.model, self.provider = api, asked, model, provider
        self.ours, self.theirs = FORMATS[api], FORMATS[provider.api]
        self.alike = api == provider.api and not (request or is_fallback)
        self.streamed = asked.get("stream") is True
        self.is_built_in = request is not None
        self.quirks = quirks.known(model, provider)
        self.body: Json = {}
        self.max_output: int | None = None
        self.input_estimate = 0
        self.sent = Request(messages=())  # a translated request, as the model gets it
        self.instruction: str | None = None  # what was added to its last message
        self._agents_turns: list[Message] = []
        self._encoded: bytes | None = None
        if not request:
            _check(api, asked)
        self.request = request or (None if self.alike else self._read())
        self._write()

    @property
    def encoded(self) -> bytes:
        return self._encoded or json.dumps(self.body).encode()

    @property
    def least_output(self) -> int:
        return (
            _LEAST_THINKING + 1 if count(self.body, "thinking", "budget_tokens") else LEAST_OUTPUT
        )

    def limit_output(self, tokens: int) -> None:
        fields = self.theirs.limit_fields
        usual = fields[-1] if Quirk.NEEDS_COMPLETION_LIMIT in self.quirks else fields[0]
        for name in [name for name in fields if self.body.get(name)] or [usual]:
            if self.body.get(name) != tokens:
                self.body[name], self._encoded = tokens, None
        if _LEAST_THINKING < tokens <= count(self.body, "thinking", "budget_tokens"):
            # A power of two seldom changes from call to call, and each change empties the cache.
            budget = max(2 ** int(math.log2(tokens / 2)), _LEAST_THINKING)
            self.body["thinking"], self._encoded = (
                self.body["thinking"] | {"budget_tokens": budget},
                None,
            )
        self.max_output = tokens

    def adapt_to(self, more: Set[Quirk]) -> bool:
        """Write the request again for a model with these quirks too, and tell whether it changed."""
        if more <= self.quirks:
            return False
        before, limit = self.encoded, self.max_output
        had_limit = any(self.body.get(name) for name in self.theirs.limit_fields)
        self.quirks |= more
        self._write()
        if limit and had_limit:
            self.limit_output(limit)
        return self.encoded != before

    def earlier_answers(self) -> list[str]:
        """Return the keys of the answers in a translated request, whose private data may be saved."""
        return [key for key in saved_answers.keys_of(self._agents_turns) if key]

    def restore(self, saved: Mapping[str, SavedAnswer]) -> None:
        """Put the saved answers in the place of the agent's copies."""
        assert self.request is not None
        system, _ = self.request.system_and_turns()
        turns = saved_answers.restore(self._agents_turns, saved)
        self.request = self.request.but(messages=(text_message("system", system), *turns))
        self._write()

    def key_of(self, answer: Message) -> str:
        """Return the key that the answer to this request will have in the agent's next one."""
        key = saved_answers.keys_of([*self._agents_turns, answer])[-1]
        assert key is not None
        return key

    def _read(self) -> Request:
        left_out = {*self.provider.drop, *self.ours.hints, *self._same_api_fields}
        try:
            request = self.ours.read_request(
                {name: self.asked[name] for name in self.asked.keys() - left_out}
            )
        except WRONG_SHAPE as error:
            raise BadInput(
                f"This is not a valid `{self.api}` request: {shorten(repr(error), 300)}"
            ) from None
        _, self._agents_turns = request.system_and_turns()
        return request

    @property
    def _same_api_fields(self) -> Json:
        names = _SAME_API_FIELDS if self.api == self.provider.api else ()
        return {name: self.asked[name] for name in names if name in self.asked}

    def _write(self) -> None:
        body = self._translated(self.request) if self.request else dict(self.asked)
        try:
            body |= quirks.missing_fields(body, self.model, self.provider, self.quirks)
        except WRONG_SHAPE as error:
            raise BadInput(
                f"This is not a valid `{self.api}` request: {shorten(repr(error), 300)}"
            ) from None
        takes_options = (
            "stream" not in self.provider.drop and Quirk.NO_STREAM_OPTIONS not in self.quirks
        )
        if self.streamed and self.provider.api == "chat" and takes_options:
            options = body.get("stream_options")
            body["stream_options"] = (options if isinstance(options, dict) else {}) | {
                "include_usage": True
            }
        self.body = {name: body[name] for name in body if name not in self.provider.drop} | {
            "model": self.model.name
        }

        limits = (count(self.asked, name) for name in self.ours.limit_fields)
        self.max_output = next(filter(None, limits), None)
        if (self.max_output and not self.alike) or (
            self.provider.api == "anthropic" and not self.max_output
        ):
            self.limit_output(
                min(self.max_output or self.model.default_output, self.model.most_output)
            )
        self._encoded = json.dumps(self.body).encode()
        self.input_estimate = estimate_tokens(self._encoded)

    def _translated(self, request: Request) -> Json:
        self.instruction = quirks.substitute_instruction(request, self.quirks)
        if self.instruction:
            request = request.but(
                messages=(*request.messages, text_message("user", self.instruction))
            )
        takes_reasoning = not self.quirks & {Quirk.NO_REASONING, Quirk.STALE_REASONING}
        author = self.model.identity if takes_reasoning else None
        request = quirks.without_forced_tool(request, self.quirks)
        self.sent = reasoning.sendable(request, author, Quirk.BINDS_THINKING in self.quirks)

        body = self.theirs.write_request(self.sent) | self._same_api_fields
        if self.streamed:
            body["stream"] = True
        if self.provider.api == "responses" and model_names.is_openai_reasoner(self.model.name):
            body["include"] = ["reasoning.encrypted_content"]
        return quirks.without_sampling(body, self.quirks)


def _check(api: Api, asked: Json) -> None:
    needed = "input" if api == "responses" else "messages"
    if not isinstance(asked.get(needed), list | str) and not asked.keys() & {
        "prompt",
        "previous_response_id",
    }:
        raise BadInput(f"The request needs `{needed}`.")
    if asked.get("background"):
        raise BadInput("`background` is not supported: such a call's usage cannot be counted.")
