"""Adds a well-known provider to the config if its key is in the environment."""

from collections.abc import Mapping
from typing import Any, NamedTuple

MODEL_VARIABLE = "SHIFTBOSS_MODEL"


class KnownProvider(NamedTuple):
    """A well-known provider, and the model that is used there by default."""

    api: str
    base_url: str
    model: str
    own_agent: str | None = None  # the vendor's own coding agent


# The first provider whose key is set serves the model `default`.
KNOWN_PROVIDERS = {
    "anthropic": KnownProvider(
        "anthropic", "https://api.anthropic.com", "claude-sonnet-5-5", own_agent="claude-code"
    ),
    "openai": KnownProvider(
        "responses", "https://api.openai.com/v1", "gpt-6.1-sol", own_agent="codex"
    ),
    "openrouter": KnownProvider(
        "chat", "https://openrouter.ai/api/v1", "anthropic/claude-sonnet-5.5"
    ),
}


def key_variable(provider: str) -> str:
    """Returns the name of the environment variable that holds a provider's key."""
    return f"{provider.upper()}_API_KEY"


def with_known_providers(written: dict[str, Any], environment: Mapping[str, str]) -> dict[str, Any]:
    """Returns the config as it was written, with the providers that it leaves out.

    Models are added only if the config names none.
    """
    tables = {name: written.get(name, {}) for name in ("providers", "models", "agents")}
    if not all(isinstance(table, dict) for table in tables.values()):
        return written
    providers = dict(tables["providers"])
    models = dict(tables["models"])
    agents = dict(tables["agents"])
    for name, known in KNOWN_PROVIDERS.items():
        key = environment.get(key_variable(name), "").strip()
        if not key or name in providers:
            continue
        other_url = environment.get(f"{name.upper()}_BASE_URL", "").strip()
        api = known.api
        if api == "responses" and other_url and "api.openai.com" not in other_url:
            api = "chat"  # a server that stands in for OpenAI is sure to speak only the older API
        providers[name] = {"api": api, "base_url": other_url or known.base_url, "api_key": key}
        if tables["models"]:
            continue
        if "default" not in models:
            model_name = environment.get(MODEL_VARIABLE) or known.model
            models["default"] = {"provider": name, "name": model_name}
        elif known.own_agent and known.own_agent not in agents:
            models[name] = {"provider": name, "name": known.model}
            agents[known.own_agent] = {"model": name}
    return written | {"providers": providers, "models": models, "agents": agents}
