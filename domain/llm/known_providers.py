"""Makes a well-known provider's key in the environment enough, where the config names no model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

MODEL_VARIABLE = "SHIFTBOSS_MODEL"


class Known(NamedTuple):
    api: str
    base_url: str
    model: str
    own_agent: str | None = None


# The first one whose key is set serves the model `default`.
KNOWN = {
    "anthropic": Known(
        "anthropic", "https://api.anthropic.com", "claude-sonnet-5-5", own_agent="claude-code"
    ),
    "openai": Known("responses", "https://api.openai.com/v1", "gpt-6.1-sol", own_agent="codex"),
    "openrouter": Known("chat", "https://openrouter.ai/api/v1", "anthropic/claude-sonnet-5.5"),
}


def key_variable(provider: str) -> str:
    return f"{provider.upper()}_API_KEY"


def with_known_providers(written: dict[str, Any], environment: Mapping[str, str]) -> dict[str, Any]:
    """Takes the config as it was written, and adds only what it leaves out."""
    tables = {name: written.get(name, {}) for name in ("providers", "models", "agents")}
    if not all(isinstance(table, dict) for table in tables.values()):
        return written
    providers, models, agents = (dict(table) for table in tables.values())
    for name, known in KNOWN.items():
        key = environment.get(key_variable(name), "").strip()
        elsewhere = environment.get(f"{name.upper()}_BASE_URL", "").strip()
        if not key or name in providers:
            continue
        # Whatever else stands in for OpenAI is sure to speak only its older API.
        api = (
            "chat"
            if known.api == "responses" and elsewhere and "api.openai.com" not in elsewhere
            else known.api
        )
        providers[name] = {"api": api, "base_url": elsewhere or known.base_url, "api_key": key}
        if tables["models"]:
            continue
        if "default" not in models:
            models["default"] = {
                "provider": name,
                "name": environment.get(MODEL_VARIABLE) or known.model,
            }
        elif known.own_agent and known.own_agent not in agents:
            models[name], agents[known.own_agent] = (
                {"provider": name, "name": known.model},
                {"model": name},
            )
    return written | {"providers": providers, "models": models, "agents": agents}
