"""Reads a model's vendor, family and version from its name."""

import re

_PROPRIETARY = re.compile(
    r"claude|(ft:|chat)?gpt-(\d|chat)|o\d\b|codex-|gemini|grok-(?!1\b)|deepseek-(chat|reasoner)$"
    r"|qwen[\d.]*-(coder-)?(max|plus|turbo|flash)"
    r"|(mistral|codestral|devstral|magistral).*-latest$"
    r"|(mistral|devstral|magistral)-medium|codestral-2\d{3}"
)
_OPEN_FAMILIES = re.compile(
    r"llama|qwen|qwq|gemma|gpt-oss|deepseek|stral|mixtral|kimi|glm|minimax"
    r"|granite|nemotron|phi-?\d|smollm|olmo"
)


def bare(name: str) -> str:
    """Returns the name in lower case, without the prefix of a router or of Bedrock."""
    return re.sub(r"^([a-z-]+\.)?(anthropic|openai)\.", "", name.lower().rpartition("/")[2])


def is_claude(name: str) -> bool:
    """Tells whether this is a Claude model, at any provider."""
    return bare(name).startswith("claude")


def is_openai_reasoner(name: str) -> bool:
    """Tells whether this is GPT-5 or later, or one of the o-series."""
    return re.match(r"gpt-[5-9]|o\d\b", bare(name)) is not None


def is_proprietary(name: str) -> bool:
    """Tells whether only its vendor can run the model, so that a local address must be a proxy."""
    return _PROPRIETARY.match(bare(name)) is not None


def is_open_weights(name: str) -> bool:
    """Tells whether the name is that of a well-known family that anyone can run."""
    return _OPEN_FAMILIES.search(bare(name)) is not None and not is_proprietary(name)


def claude_version(name: str) -> tuple[int, int] | None:
    """Reads (5, 5) from `claude-sonnet-5-5` or `claude-sonnet-5.5`. A date is no minor version."""
    found = re.match(r"claude-(?:[a-z]+-)?(\d+)(?:[.-](\d{1,2})\b)?", bare(name))
    return (int(found[1]), int(found[2] or 0)) if found else None
