"""Adapts a request to what its model refuses or needs, beyond its API's common rules.

A quirk is known from the model's name, or else learned from the error that it answers with.
"""

import functools
import re
from collections.abc import Set
from enum import Enum, auto

from adapters.llm.formats.format import Json
from adapters.llm.provider_errors import ModelError
from domain.config import Model, Provider
from domain.llm import model_names
from domain.llm.messages import Request


class Quirk(Enum):
    """One way in which a model departs from its API's common rules."""

    NO_SAMPLING = auto()  # refuses temperature, top_p and top_k
    NO_FORCED_TOOL = auto()
    NO_PREFILL = auto()  # refuses a request that ends with its own message
    BINDS_THINKING = auto()  # see domain/llm/reasoning.py
    NEEDS_SIGNATURES = auto()  # on tool calls
    NEEDS_REASONING_TEXT = auto()  # beside tool calls
    NEEDS_COMPLETION_LIMIT = auto()  # refuses `max_tokens`, and takes `max_completion_tokens`
    NO_CACHE_FIELD = auto()
    NO_STREAM_OPTIONS = auto()
    NO_REASONING = auto()  # refuses the fields that its own answers have
    STALE_REASONING = auto()  # refuses the reasoning in this one request, as after a change of key
    NO_IMAGES = auto()
    BAD_IMAGE = auto()  # refuses the images in this one request, as when one is damaged


# These say nothing about the model's other requests, so the gateway does not remember them.
OF_ONE_REQUEST = {Quirk.STALE_REASONING, Quirk.BAD_IMAGE}
_ERROR_PATTERNS = {
    Quirk.NO_SAMPLING: r"(temperature|top_[pk]).{0,60}(deprecated|not support|cannot both)",
    Quirk.NO_FORCED_TOOL: (
        r"tool_choice.{0,100}not (support|compatible)|not support.{0,40}tool_choice"
    ),
    Quirk.NO_PREFILL: r"not support.{0,40}prefill|must end with a user message",
    Quirk.BINDS_THINKING: r"bound to a different conversation",
    Quirk.NEEDS_SIGNATURES: r"missing a thought_signature",
    Quirk.NEEDS_REASONING_TEXT: r"reasoning_content.{0,60}(must be passed back|is missing)",
    Quirk.NEEDS_COMPLETION_LIMIT: r"max_tokens.{0,80}max_completion_tokens",
    Quirk.NO_CACHE_FIELD: r"cache_control",
    Quirk.NO_STREAM_OPTIONS: r"stream_options",
    Quirk.NO_REASONING: r"reasoning(_content|_details)?\W.{0,40}(unsupported|not permit)",
    Quirk.STALE_REASONING: r"invalid.{0,12}signature|encrypted.content|without its required",
    Quirk.NO_IMAGES: (
        r"((not|n't) support (images|vision)|support image inputs?|not a multi-?modal"
        r"|(images|image inputs?|image_url) (is|are) (not|only) supported|variant .image_url)"
        r"\b(?! (in|of|with|larger) )"  # which would be about some images only
    ),
    Quirk.BAD_IMAGE: (
        r"image|\bvision|multi-?modal|content.{0,20} be a (valid )?string"
        r"|content.type.{0,40}\['text'\]"
    ),
}
_IMAGE_BLOCKS = ("image", "image_url", "input_image")  # the type of an image in each API
_IMAGE_LEFT_OUT = "[An image is left out here, because the model does not take it.]"
_SAMPLING = ("temperature", "top_p", "top_k")
_CACHE_MARK = {"type": "ephemeral"}
_NO_SIGNATURE = {"google": {"thought_signature": "skip_thought_signature_validator"}}


def known(model: Model, provider: Provider) -> set[Quirk]:
    """Returns the quirks that follow from a model's name and its provider's address."""
    is_routed = is_openrouter(model.provider, provider)  # OpenRouter meets its vendors' needs
    return set(_known(model.name, provider.api, provider.base_url, is_routed))


@functools.cache  # every model call asks, and the config has only a few models
def _known(model_name: str, api: str, base_url: str, is_routed: bool) -> frozenset[Quirk]:
    name = model_names.bare(model_name)
    claude = model_names.claude_version(name) or (0, 0)
    is_other_vendor = re.search("deepseek|kimi|glm|minimax|qwen", name)
    maybe_claude = api == "anthropic" and not is_other_vendor
    has = {
        Quirk.NO_SAMPLING: claude >= (4, 7) or model_names.is_openai_reasoner(name),
        Quirk.NO_FORCED_TOOL: claude >= (5, 1),
        Quirk.NO_PREFILL: claude >= (4, 6),
        Quirk.BINDS_THINKING: maybe_claude or model_names.is_claude(name),
        Quirk.NEEDS_SIGNATURES: name.startswith("gemini") and not is_routed,
        Quirk.NEEDS_REASONING_TEXT: name.startswith("deepseek") and not is_routed,
        Quirk.NEEDS_COMPLETION_LIMIT: bool(re.search(r"\.(openai|azure)\.com", base_url)),
    }
    return frozenset(quirk for quirk, holds in has.items() if holds)


def named_in(error: str) -> set[Quirk]:
    """Returns the quirks that the message of a provider's 400 points to."""
    return {
        quirk
        for quirk, pattern in _ERROR_PATTERNS.items()
        if re.search(pattern, error, re.IGNORECASE | re.DOTALL)
    }


def shown_by(error: ModelError) -> list[set[Quirk]]:
    """Returns the sets of quirks that could explain an error, in the order in which to try them.

    Many errors mention an image in passing, so a bad image is the last guess.
    """
    named = named_in(str(error))
    if error.status == 413:
        named = {Quirk.BAD_IMAGE}
    elif error.status not in (400, 422):
        # For a model that takes no images, OpenRouter answers 404 and llama.cpp 500.
        named &= {Quirk.NO_IMAGES}
    if error.is_too_long:  # the agent must hear of that, so that it shortens its conversation
        named.discard(Quirk.BAD_IMAGE)
    return [named - {Quirk.BAD_IMAGE}, named]


def is_openrouter(name: str, provider: Provider) -> bool:
    """Tells from a provider's name and address whether it is OpenRouter."""
    return "openrouter" in f"{name} {provider.base_url}".lower()


def substitute_instruction(request: Request, quirks: Set[Quirk]) -> str | None:
    """Returns the words that stand in for a prefill or a forced tool, if the model refuses them."""
    sentences = []
    _, turns = request.system_and_turns()
    if Quirk.NO_PREFILL in quirks and turns and turns[-1].role == "assistant":
        sentences.append("Go on from where your last message ends.")
    if Quirk.NO_FORCED_TOOL in quirks and request.tools and request.tool_choice == "required":
        if request.required_tool:
            sentences.append(f"Answer by calling the tool `{request.required_tool}`.")
        else:
            sentences.append("Answer by calling one of your tools.")
    return " ".join(sentences) or None


def without_forced_tool(request: Request, quirks: Set[Quirk]) -> Request:
    """Leaves the choice of a tool to a model that refuses to be forced."""
    if Quirk.NO_FORCED_TOOL in quirks and request.tool_choice == "required":
        return request.but(tool_choice="auto", required_tool=None)
    return request


def without_sampling(body: Json, quirks: Set[Quirk]) -> Json:
    """Drops the sampling fields for a model that refuses them."""
    if Quirk.NO_SAMPLING in quirks:
        return {name: value for name, value in body.items() if name not in _SAMPLING}
    return body


def without_images(body: Json, api: str, quirks: Set[Quirk]) -> Json:
    """Puts a line of text in the place of each image, for a model that refuses them."""
    if not quirks & {Quirk.NO_IMAGES, Quirk.BAD_IMAGE}:
        return body
    name = "input" if api == "responses" else "messages"
    return body | {name: _images_as_text(body[name], api)} if name in body else body


def _images_as_text(blocks: object, api: str) -> object:
    """Replaces the images in a list of messages or of their parts, and in tools' results."""
    if not isinstance(blocks, list) or not all(isinstance(block, dict) for block in blocks):
        return blocks
    text_type = "input_text" if api == "responses" else "text"
    replaced = []
    for block in blocks:
        if block.get("type") in _IMAGE_BLOCKS:
            replaced.append({"type": text_type, "text": _IMAGE_LEFT_OUT})
        else:
            nested = block.keys() & {"content", "output"}
            replaced.append(block | {key: _images_as_text(block[key], api) for key in nested})
    is_all_text = all(block.get("type") == "text" for block in replaced)
    if api == "chat" and is_all_text and replaced != blocks:
        # Some servers of text-only models take no list of parts either.
        return "\n\n".join(block["text"] for block in replaced)
    return replaced


def missing_fields(body: Json, model: Model, provider: Provider, quirks: Set[Quirk]) -> Json:
    """Returns the fields that this model needs and the request lacks."""
    added: Json = {}
    if provider.api == "chat" and quirks & {Quirk.NEEDS_SIGNATURES, Quirk.NEEDS_REASONING_TEXT}:
        added["messages"] = [_with_placeholders(message, quirks) for message in body["messages"]]
    is_routed = is_openrouter(model.provider, provider) or model.name.startswith("anthropic/")
    caches_on_request = (
        is_routed and model_names.is_claude(model.name) and Quirk.NO_CACHE_FIELD not in quirks
    )
    if caches_on_request and not _has_cache_marks(body):
        added["cache_control"] = _CACHE_MARK
    return added


def _with_placeholders(message: Json, quirks: Set[Quirk]) -> Json:
    """Fills in the reasoning or the signature that a message's tool calls lack.

    They are missing if another model made the calls, or if the agent stripped them.
    """
    if not (calls := message.get("tool_calls")):
        return message
    needs_text = Quirk.NEEDS_REASONING_TEXT in quirks and Quirk.NO_REASONING not in quirks
    if needs_text and message.get("reasoning_content") is None:
        message = message | {"reasoning_content": "(not recorded)"}
    # Only the first call of a message is signed.
    if Quirk.NEEDS_SIGNATURES in quirks and not calls[0].get("extra_content"):
        signed = calls[0] | {"extra_content": _NO_SIGNATURE}
        message = message | {"tool_calls": [signed, *calls[1:]]}
    return message


def _has_cache_marks(value: object) -> bool:
    """Tells whether JSON has a `cache_control` at any depth."""
    if isinstance(value, dict):
        return "cache_control" in value or any(map(_has_cache_marks, value.values()))
    return isinstance(value, list) and any(map(_has_cache_marks, value))
