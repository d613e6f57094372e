"""Writes the request that a provider gets, from the one that an agent made."""

import json
import math
import re
from collections.abc import Mapping, Set

from adapters.llm import quirks
from adapters.llm.formats.format import MALFORMED_JSON_ERRORS, Json, count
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
# The neutral form lacks these fields, so they are kept only for a fallback with the same API.
_SAME_API_FIELDS = ("seed", "top_k", "frequency_penalty", "presence_penalty")
_PDF_START = b"JVBER"  # `%PDF`, in base64


def estimate_tokens(body: bytes) -> int:
    """Estimates a request's input tokens from its size, counting images and PDFs apart."""
    files = _INLINE_FILE.findall(body)
    text_bytes = len(body) - sum(map(len, files))
    pdf_bytes = sum(len(file) for file in files if file.startswith(_PDF_START))
    text_tokens = text_bytes // BYTES_PER_TOKEN + 1
    return text_tokens + len(files) * _TOKENS_PER_IMAGE + pdf_bytes // _BYTES_PER_PDF_TOKEN


class ProviderRequest:
    """One call's request, which passes through within one API and is translated between two.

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
        self.api = api  # the API that the agent speaks
        self.asked = asked  # the body that the agent sent
        self.model = model
        self.provider = provider
        self.ours = FORMATS[api]  # the agent's format
        self.theirs = FORMATS[provider.api]  # the provider's format
        self.alike = api == provider.api and not (request or is_fallback)  # so it passes through
        self.streamed = asked.get("stream") is True
        self.is_built_in = request is not None
        self.quirks = quirks.known(model, provider)
        self.body: Json = {}  # the body that the provider gets
        self.max_output: int | None = None
        self.input_estimate = 0
        self.sent = Request(messages=())  # a translated request, as the model gets it
        self.instruction: str | None = None  # what was added to its last message
        self._agents_turns: list[Message] = []
        self._encoded: bytes | None = None
        if not request:
            _check(api, asked)
        self.request = request  # in the neutral form, and None if it passes through
        if not request and not self.alike:
            self.request = self._read()
        self._write()

    @property
    def encoded(self) -> bytes:
        """The bytes that the provider gets."""
        return self._encoded or json.dumps(self.body).encode()

    @property
    def least_output(self) -> int:
        """The lowest output limit with which the request is still valid."""
        return _LEAST_THINKING + 1 if self._thinking_budget else LEAST_OUTPUT

    def limit_output(self, tokens: int) -> None:
        """Sets the request's output limit, and lowers its thinking budget to fit."""
        fields = self.theirs.limit_fields
        default_field = fields[-1] if Quirk.NEEDS_COMPLETION_LIMIT in self.quirks else fields[0]
        fields_in_use = [name for name in fields if self.body.get(name)]
        for name in fields_in_use or [default_field]:
            if self.body.get(name) != tokens:
                self._set_field(name, tokens)
        if _LEAST_THINKING < tokens <= self._thinking_budget:
            # A power of two seldom changes from call to call, and each change empties the cache.
            budget = max(2 ** int(math.log2(tokens / 2)), _LEAST_THINKING)
            self._set_field("thinking", self.body["thinking"] | {"budget_tokens": budget})
        self.max_output = tokens

    def adapt_to(self, more: Set[Quirk]) -> bool:
        """Rewrites the request for a model with these quirks too, and tells whether it changed."""
        if more <= self.quirks:
            return False
        before = self.encoded
        limit = self.max_output
        had_limit = any(self.body.get(name) for name in self.theirs.limit_fields)
        self.quirks |= more
        self._write()
        if limit and had_limit:
            self.limit_output(limit)
        return self.encoded != before

    def earlier_answers(self) -> list[str]:
        """Returns the keys under which the answers in a translated request may have been saved."""
        return [key for key in saved_answers.keys_of(self._agents_turns) if key]

    def restore(self, saved: Mapping[str, SavedAnswer]) -> None:
        """Puts the saved answers in the place of the agent's copies."""
        assert self.request is not None
        system, _ = self.request.system_and_turns()
        turns = saved_answers.restore(self._agents_turns, saved)
        self.request = self.request.but(messages=(text_message("system", system), *turns))
        self._write()

    def key_of(self, answer: Message) -> str:
        """Returns the key that this request's answer will have in the agent's next request."""
        key = saved_answers.keys_of([*self._agents_turns, answer])[-1]
        assert key is not None
        return key

    @property
    def _thinking_budget(self) -> int:
        return count(self.body, "thinking", "budget_tokens")

    def _set_field(self, name: str, value: object) -> None:
        self.body[name] = value
        self._encoded = None

    def _read(self) -> Request:
        """Reads the agent's request into the neutral form."""
        left_out = {*self.provider.drop, *self.ours.hints, *self._same_api_fields}
        kept = {name: self.asked[name] for name in self.asked.keys() - left_out}
        try:
            request = self.ours.read_request(kept)
        except MALFORMED_JSON_ERRORS as error:
            raise _invalid_request(self.api, error) from None
        _, self._agents_turns = request.system_and_turns()
        return request

    @property
    def _same_api_fields(self) -> Json:
        names = _SAME_API_FIELDS if self.api == self.provider.api else ()
        return {name: self.asked[name] for name in names if name in self.asked}

    def _write(self) -> None:
        """Writes the provider's body anew, with its output limit and its estimated size."""
        body = self._translated(self.request) if self.request else dict(self.asked)
        try:
            body = quirks.without_images(body, self.provider.api, self.quirks)
            body |= quirks.missing_fields(body, self.model, self.provider, self.quirks)
        except MALFORMED_JSON_ERRORS as error:
            raise _invalid_request(self.api, error) from None
        self._ask_for_usage(body)
        self.body = {name: body[name] for name in body if name not in self.provider.drop}
        self.body["model"] = self.model.name

        limits = (count(self.asked, name) for name in self.ours.limit_fields)
        self.max_output = next(filter(None, limits), None)
        must_carry_limit = self.max_output and not self.alike
        must_add_limit = not self.max_output and self.provider.api == "anthropic"
        if must_carry_limit or must_add_limit:
            wanted = self.max_output or self.model.default_output
            self.limit_output(min(wanted, self.model.most_output))
        self._encoded = json.dumps(self.body).encode()
        self.input_estimate = estimate_tokens(self._encoded)

    def _ask_for_usage(self, body: Json) -> None:
        """Makes a streamed chat completion report its usage, which it does only on request."""
        if not self.streamed or self.provider.api != "chat":
            return
        if "stream" in self.provider.drop or Quirk.NO_STREAM_OPTIONS in self.quirks:
            return
        options = body.get("stream_options")
        if not isinstance(options, dict):
            options = {}
        body["stream_options"] = options | {"include_usage": True}

    def _translated(self, request: Request) -> Json:
        """Writes a neutral request in the provider's format, without what the model refuses."""
        self.instruction = quirks.substitute_instruction(request, self.quirks)
        if self.instruction:
            added = text_message("user", self.instruction)
            request = request.but(messages=(*request.messages, added))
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


def _invalid_request(api: Api, error: Exception) -> BadInput:
    return BadInput(f"This is not a valid `{api}` request: {shorten(repr(error), 300)}")


def _check(api: Api, asked: Json) -> None:
    """Refuses a request that has no input, or whose usage could not be counted."""
    needed = "input" if api == "responses" else "messages"
    has_stored_input = "prompt" in asked or "previous_response_id" in asked
    if not isinstance(asked.get(needed), list | str) and not has_stored_input:
        raise BadInput(f"The request needs `{needed}`.")
    if asked.get("background"):
        raise BadInput("`background` is not supported: such a call's usage cannot be counted.")
