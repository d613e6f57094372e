"""Providers, models and budgets."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from domain.budget import Cap
from domain.config.fields import Amount, Count, HttpUrl, Key
from domain.dialogue import Api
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
        caps = [Cap.model_validate({"scope": scope, "unit": unit, "size": size}) for scope, unit, size in sizes]
        return sorted(caps, key=lambda cap: ("task", "monthly", "daily").index(cap.scope))  # the longest wait first

    @property
    def shared_caps(self) -> list[Cap]:
        return [cap for cap in self.caps if cap.scope != "task"]


class Provider(Input):
    api: Annotated[Api, AnyCase] = "chat"
    base_url: HttpUrl
    api_key: Key | None = None
    drop: Annotated[tuple[str, ...], OneOrMany] = ()

    @model_validator(mode="after")
    def _one_credential(self) -> Self:
        if self.api_key and self.api != "anthropic" and "@" in self.base_url.split("/")[2]:
            raise ValueError("has an `api_key` and a password in `base_url`, and only one can be sent")
        return self


class Model(Input):
    provider: str
    name: Name
    input_usd_per_mtok: Amount | None = None
    output_usd_per_mtok: Amount | None = None
    cached_usd_per_mtok: Amount | None = None
    context_tokens: Annotated[int, Field(ge=2048)] | None = None
    max_output_tokens: Count | None = None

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
            raise ValueError("needs both `input_usd_per_mtok` and `output_usd_per_mtok`, or neither")
        return self
