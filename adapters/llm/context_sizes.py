"""Finds how many tokens a model can read."""

import asyncio
import contextlib
import json
import time

from adapters.llm import prices, provider_errors
from adapters.llm.formats.format import Json, count
from adapters.llm.provider_errors import ModelError
from adapters.llm.upstream import Upstream, read_whole
from domain.config import Model, Provider
from domain.llm import model_names

_FRESH_SECONDS = 60
_ASK_SECONDS, _LOAD_SECONDS = 5, 120
_ENOUGH_FOR_AN_AGENT = 16_384
_REMEDY = "Start Ollama with OLLAMA_CONTEXT_LENGTH=65536, or as much as your memory allows."


class ContextSizes:
    """Ollama cuts a long request with no error, and its limit depends on the machine. So it is asked."""

    def __init__(self, providers: dict[str, Provider], upstream: Upstream) -> None:
        self._providers, self._upstream = providers, upstream
        self._ollamas: dict[
            Model, int | None
        ] = {}  # None: Ollama serves it, and its size is unknown
        self._asked_at: dict[Model, float] = {}

    def of(self, model: Model) -> int | None:
        """Return the size as far as it is known. `refresh` comes first."""
        if real := self._ollamas.get(model):
            return min(real, model.context_tokens or real)
        if model.context_tokens:
            return model.context_tokens
        known = prices.look_up(model.name, self._providers[model.provider].base_url)
        return known.context_tokens if known else None

    def warning(self, model: Model) -> str | None:
        """Say so if Ollama may cut this model's input."""
        if model not in self._ollamas:
            return None
        real = self._ollamas[model]
        if real is None:
            return (
                f"The context size of {model.name} could not be read from Ollama, which silently cuts longer "
                f"input. Set `context_tokens` to what `ollama ps` shows. {_REMEDY}"
            )
        if real >= (model.context_tokens or _ENOUGH_FOR_AN_AGENT):
            return None
        return f"Ollama gives {model.name} only {real:,} tokens of context, and silently cuts longer input. {_REMEDY}"

    async def refresh(self, model: Model, load_seconds: float = _LOAD_SECONDS) -> None:
        """Ask the model's server for the real size, if that server may be Ollama."""
        provider = self._providers[model.provider]
        is_fresh = time.monotonic() < self._asked_at.get(model, -_FRESH_SECONDS) + _FRESH_SECONDS
        if is_fresh or not _may_be_ollama(model, provider):
            return
        loaded = await self._loaded(provider)
        if loaded is not None:
            if _tagged(model.name) not in loaded:  # a request with no prompt only loads the model
                await self._ask(provider, "/api/generate", {"model": model.name}, load_seconds)
                loaded = await self._loaded(provider) or {}
            self._ollamas[model] = loaded.get(_tagged(model.name)) or self._ollamas.get(model)
        if load_seconds == _LOAD_SECONDS:  # a hurried look does not stand in for a task's
            self._asked_at[model] = time.monotonic()

    async def _loaded(self, provider: Provider) -> dict[str, int] | None:
        """Return the context size of each model in Ollama's memory, or None for another server."""
        models = (await self._ask(provider, "/api/ps", None, _ASK_SECONDS)).get("models")
        if not isinstance(models, list):
            return None
        entries = (entry for entry in models if isinstance(entry, dict))
        return {
            _tagged(str(entry.get("name") or entry.get("model"))): count(entry, "context_length")
            for entry in entries
        }

    async def _ask(self, provider: Provider, path: str, body: Json | None, seconds: float) -> Json:
        root = provider.but(api="chat", base_url=provider.base_url.rstrip("/").removesuffix("/v1"))
        with contextlib.suppress(
            ModelError, TimeoutError
        ):  # the model call itself will report a server that is down
            async with asyncio.timeout(seconds):
                response = await self._upstream.send(
                    root, path, json.dumps(body).encode() if body else None, {}
                )
                return provider_errors.as_object(await read_whole(response)) or {}
        return {}


def _may_be_ollama(model: Model, provider: Provider) -> bool:
    if ":11434" in provider.base_url or "ollama" in f"{model.provider} {provider.base_url}".lower():
        return True
    return prices.is_local(provider.base_url) and (
        model_names.is_open_weights(model.name) or ":" in model.name
    )


def _tagged(name: str) -> str:
    return (name if ":" in name.rpartition("/")[2] else f"{name}:latest").lower()
