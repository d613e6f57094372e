"""Checks providers and models for `doctor`, at no cost.

Each check returns what it found, or raises an error that names the remedy.
"""

from adapters.llm import prices, provider_errors, quirks, upstream
from adapters.llm.formats.format import Json
from adapters.llm.gateway import Gateway
from adapters.llm.provider_errors import ModelError
from domain.errors import ShiftbossError
from domain.llm.usage import Tokens
from domain.text import dollars, hide, redact

_LOAD_SECONDS = 15
_SAMPLE_TOKENS = 1000  # few, since some prices rise for a long request


async def try_provider(gateway: Gateway, name: str) -> str:
    """Checks a provider's address and key. Most ask for the key when they list their models."""
    provider = gateway.config.providers[name]
    url = hide(redact(provider.base_url.partition("?")[0]), provider.secrets)
    # OpenRouter lists its models to anyone, and describes a key at a route of its own.
    is_openrouter = quirks.is_openrouter(name, provider)
    may_be_openrouter = is_openrouter or url.rstrip("/").endswith("/api/v1")
    status, answer = await _get(gateway, name, "/key" if may_be_openrouter else "/models")
    if status not in (200, 401, 403) and may_be_openrouter and not is_openrouter:
        status, answer = await _get(gateway, name, "/models")
    if status in (401, 403):
        setting = "headers" if provider.headers and not provider.api_key else "api_key"
        raise ShiftbossError(
            f"It refuses the key ({status}). Check `providers.{name}.{setting}`, or its variable."
        )
    if status != 200:
        return f"{url} answers {status}, so its key is untried"
    key_details = answer.get("data")
    credit_left = key_details.get("limit_remaining") if isinstance(key_details, dict) else None
    if isinstance(credit_left, int | float) and credit_left <= 0:
        raise ShiftbossError(
            "The key has used up its credit limit. Raise that limit at the provider."
        )
    return f"{url} answers"


async def try_model(gateway: Gateway, name: str) -> str:
    """Checks a model's price and, on Ollama, its context size."""
    config = gateway.config
    model = config.models[name]
    await gateway.context_sizes.refresh(model, _LOAD_SECONDS)
    if warning := gateway.context_sizes.warning(model):
        raise ShiftbossError(warning)
    url = config.providers[model.provider].base_url
    input_usd = prices.cost(model, url, Tokens(input=_SAMPLE_TOKENS))
    output_usd = prices.cost(model, url, Tokens(output=_SAMPLE_TOKENS))
    if input_usd is not None and output_usd is not None:
        scale = 1_000_000 / _SAMPLE_TOKENS
        return (
            f"{model.name}, at {dollars(input_usd * scale)} for a million tokens in "
            f"and {dollars(output_usd * scale)} out"
        )
    unpriced = (
        f"{model.name} has no known price, so a task with a budget in dollars cannot use it. "
        f"Give `models.{name}` an `input_usd_per_mtok` and an `output_usd_per_mtok`."
    )
    if any(cap.unit == "usd" for cap in config.budget.caps):  # these caps hold for every task
        raise ShiftbossError(unpriced)
    return unpriced


async def _get(gateway: Gateway, name: str, path: str) -> tuple[int, Json]:
    """Returns the status and the JSON with which a provider answers a GET."""
    try:
        response = await gateway.upstream.send(gateway.config.providers[name], path, None, {})
        return response.status, provider_errors.as_object(await upstream.read_whole(response)) or {}
    except ModelError as error:
        raise ShiftbossError(f"{error} Check `providers.{name}.base_url`.") from None
