"""Providers, models and budgets."""

import re
from datetime import date
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from domain.config.fields import Amount, Count, HeaderName, HttpUrl, Key, TextOrNumber
from domain.llm.budget import Cap
from domain.llm.messages import Api
from domain.values import AnyCase, Input, Name, OneOrMany

NO_MODEL = (
    "No model is configured. Start the server with ANTHROPIC_API_KEY, OPENAI_API_KEY or OPENROUTER_API_KEY set "
    "(`shiftboss down` first, if one is running), or add [models.default] to the config."
)


class Budget(Input):
    task_usd: Amount | None = None
    daily_usd: Amount | None = None
    monthly_usd: Amount | None = None
    task_tokens: Count | None = None
    daily_tokens: Count | None = None
    monthly_tokens: Count | None = None

    @property
    def caps(self) -> list[Cap]:
        sizes = ((*name.split("_"), size) for name, size in self if size is not None)
        caps = [
            Cap.model_validate({"scope": scope, "unit": unit, "size": size})
            for scope, unit, size in sizes
        ]
        return sorted(
            caps, key=lambda cap: ("task", "monthly", "daily").index(cap.scope)
        )  # the longest wait first

    @property
    def shared_caps(self) -> list[Cap]:
        return [cap for cap in self.caps if cap.scope != "task"]


def _date_as_text(value: object) -> object:
    """TOML reads `api-version = 2024-10-21` as a date."""
    return value.isoformat() if type(value) is date else value


class Provider(Input):
    api: Annotated[Api, AnyCase] = "chat"
    base_url: HttpUrl
    api_key: Key | None = None
    headers: dict[HeaderName, Key] = {}
    query: dict[Name, Annotated[TextOrNumber, BeforeValidator(_date_as_text)]] = {}
    drop: Annotated[tuple[str, ...], OneOrMany] = ()

    @property
    def secrets(self) -> list[str]:
        """What must never show in an error or a log, longest first."""
        # Of `Bearer abc`, an error may quote only the last word. A short value is no key.
        values = [
            word for value in self.headers.values() for word in (value, value.rpartition(" ")[2])
        ]
        values += [
            value
            for name, value in self.query.items()
            if re.search("key|token|secret|sig|code", name.lower())
        ]
        secrets = [self.api_key, *(value for value in values if len(value) >= 8)]
        return sorted(filter(None, secrets), key=len, reverse=True)

    @model_validator(mode="after")
    def _one_credential(self) -> Self:
        if "@" not in self.base_url.split("/")[2]:
            return self
        if self.api_key and self.api != "anthropic":
            raise ValueError(
                "has an `api_key` and a password in `base_url`, and only one can be sent"
            )
        if any(name.lower() == "authorization" for name in self.headers):
            raise ValueError(
                "has an `authorization` header and a password in `base_url`, and only one can be sent"
            )
        return self


class Model(Input):
    provider: str
    name: Name
    input_usd_per_mtok: Amount | None = None
    output_usd_per_mtok: Amount | None = None
    cached_usd_per_mtok: Amount | None = None
    context_tokens: Annotated[int, Field(ge=2048)] | None = None
    max_output_tokens: Count | None = None
    fallback: Annotated[tuple[str, ...], OneOrMany] = ()  # names of other models

    @property
    def identity(self) -> str:
        """Tells this model from others, whatever name the config gives it."""
        return f"{self.provider}/{self.name}"

    @property
    def default_output(self) -> int:
        """For a request that sets no limit, where a budget or the provider needs one."""
        return self.max_output_tokens or min(16_384, self.most_output)

    @property
    def most_output(self) -> int:
        return self.max_output_tokens or (self.context_tokens or 10**9) // 4

    @model_validator(mode="after")
    def _priced_both_ways(self) -> Self:
        if (self.input_usd_per_mtok is None) != (self.output_usd_per_mtok is None):
            raise ValueError(
                "needs both `input_usd_per_mtok` and `output_usd_per_mtok`, or neither"
            )
        return self
