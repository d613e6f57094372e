"""Finds a model's price and context size, in the config or else in the genai-prices table."""

import functools
import ipaddress
import re
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import urlsplit

from domain.config import Model
from domain.llm import model_names
from domain.llm.usage import Tokens

_MILLION = 1_000_000
_CACHE_WRITE_PREMIUM = 0.25
# The ports of Ollama and LM Studio, whose models share names with hosted models.
_LOCAL_SERVERS = (":11434", ":1234/")
_LOCAL_DOMAINS = (".localhost", ".local", ".internal", ".lan", ".home.arpa", ".svc", ".ts.net")


@dataclass(frozen=True)
class PriceEntry:
    """What the price table says about a model."""

    cost: Callable[[Tokens], float]
    context_tokens: int | None


def cost(
    model: Model, base_url: str, tokens: Tokens, answered_by: str | None = None
) -> float | None:
    """Returns the cost of these tokens in dollars, or None if the model has no known price."""
    input_rate = model.input_usd_per_mtok
    output_rate = model.output_usd_per_mtok
    if input_rate is not None and output_rate is not None:
        cached_rate = input_rate if model.cached_usd_per_mtok is None else model.cached_usd_per_mtok
        cached = min(tokens.cached, tokens.input)
        fresh = tokens.input - cached + tokens.cache_written * _CACHE_WRITE_PREMIUM
        return (fresh * input_rate + cached * cached_rate + tokens.output * output_rate) / _MILLION
    known = look_up(answered_by or model.name, base_url) or look_up(model.name, base_url)
    return known.cost(tokens) if known else None


def is_local(base_url: str) -> bool:
    """Tells whether the address is on this machine or on a private network."""
    try:
        host = urlsplit(base_url).hostname or ""
    except ValueError:
        return False
    try:
        return not ipaddress.ip_address(host).is_global
    except ValueError:
        return "." not in host or host.endswith(_LOCAL_DOMAINS)


@functools.lru_cache(maxsize=1000)
def look_up(name: str, base_url: str) -> PriceEntry | None:
    """Finds a model in the price table. A model that runs locally has no entry.

    The table ships with its package and is never fetched. Loading it takes a moment and 30 MiB, so
    it is imported only here.
    """
    if any(port in f"{base_url}/" for port in _LOCAL_SERVERS):
        return None
    if is_local(base_url) and not model_names.is_proprietary(name):
        return None
    from genai_prices import Usage, calc_price

    # The table knows Bedrock only by its older address.
    table_url = re.sub(
        r"bedrock-mantle\.([\w-]+)\.api\.aws", r"bedrock-runtime.\1.amazonaws.com", base_url
    )

    def first_match(usage: Usage) -> tuple[float, int | None] | None:
        """Returns the price and the context size at this provider, or else at any provider."""
        for model_name, url in ((name, table_url), (model_names.bare(name), None)):
            try:
                found = calc_price(usage, model_name, provider_api_url=url)
            except LookupError:
                continue
            return float(found.total_price), found.model.context_window
        return None

    def price(tokens: Tokens) -> float:
        cached = min(tokens.cached, tokens.input)
        usage = Usage(
            input_tokens=tokens.input,
            output_tokens=tokens.output,
            cache_read_tokens=cached,
            cache_write_tokens=min(tokens.cache_written, tokens.input - cached),
        )
        found = first_match(usage)
        assert found is not None
        usd, _ = found
        return usd

    found = first_match(Usage(input_tokens=1))
    if not found:
        return None
    _, context_tokens = found
    return PriceEntry(price, context_tokens)
