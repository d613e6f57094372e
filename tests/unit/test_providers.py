"""What providers and CLIs say about limits, and what a key in the environment stands for."""

import os
import time
from datetime import UTC, datetime, timedelta
from email.utils import formatdate

import httpx
import pytest

from adapters.harnesses.codex import reset_time
from adapters.llm import prices, upstream
from adapters.llm.provider_errors import seconds_to_reset
from domain.config import Config
from domain.llm.budget import CallEstimate, Cap, grant
from domain.llm.known_providers import KNOWN_PROVIDERS, with_known_providers
from domain.llm.usage import Tokens


@pytest.mark.parametrize(
    "say",
    [
        lambda at: {"Retry-After": "3600"},
        lambda at: {"Retry-After": formatdate(at, usegmt=True)},
        lambda at: {
            "x-ratelimit-reset-tokens": "59m59.5s",
            "x-ratelimit-remaining-tokens": "0",
            "x-ratelimit-reset-requests": "1s",
        },
        lambda at: {
            "anthropic-ratelimit-tokens-reset": datetime.fromtimestamp(at, UTC).isoformat()
        },
        lambda at: {"X-RateLimit-Reset": str(int(at * 1000))},
    ],
)
def test_a_reset_time_is_read_however_it_is_given(say):
    assert seconds_to_reset(httpx.Headers(say(time.time() + 3600)), None) == pytest.approx(
        3600, abs=100
    )


def test_nonsense_is_no_reset_time():
    assert (
        seconds_to_reset(httpx.Headers({"Retry-After": "soon"}), {"error": {"resets_at": [1]}})
        is None
    )


@pytest.mark.parametrize(
    "words", ["or try again at 1:26 PM.", "Try again at Feb 2nd, 2030 1:26 PM."]
)
def test_codexs_reset_time_is_rounded_up(words):
    now = datetime(2030, 2, 2, 9).astimezone()
    assert reset_time(words, now) == (now + timedelta(hours=4, minutes=27)).timestamp()


@pytest.mark.parametrize("name", KNOWN_PROVIDERS)
def test_each_known_key_gives_a_default_model_with_a_price(name):
    config = Config.model_validate(with_known_providers({}, {f"{name.upper()}_API_KEY": "key"}))
    model = config.model("anything", config.agent("coder"))
    assert (
        prices.cost(
            model, config.providers[model.provider].base_url, Tokens(input=1000, output=1000)
        )
        > 0
    )


def test_with_two_keys_each_cli_gets_its_own_vendor_unless_the_config_has_models():
    keys = {"ANTHROPIC_API_KEY": "a", "OPENAI_API_KEY": "o"}
    config = Config.model_validate(with_known_providers({}, keys))
    assert [
        config.model(None, config.agent(agent)).provider for agent in ("codex", "claude-code")
    ] == ["openai", "anthropic"]
    own = Config.model_validate(
        with_known_providers({"models": {"default": {"provider": "openai", "name": "m"}}}, keys)
    )
    assert list(own.models) == ["default"]


def test_a_monthly_cap_waits_for_the_first_of_the_month_but_not_for_a_call_that_can_never_fit():
    now, ask = datetime(2026, 12, 31, 23, tzinfo=UTC), CallEstimate(input_tokens=100, max_output=50)
    assert grant(
        ask, [Cap(scope="monthly", unit="tokens", size=500, spent=450)], now
    ).hold.until == now + timedelta(hours=1)
    assert grant(ask, [Cap(scope="monthly", unit="tokens", size=100)], now).hold is None


@pytest.mark.parametrize(
    ("proxy", "excepted", "used"),
    [("proxy:1", "", "http://proxy:1"), ("http://proxy:1", "model.test", None)],
)
def test_the_proxy_is_read_as_other_programs_read_it(monkeypatch, proxy, excepted, used):
    monkeypatch.setattr(os, "environ", {"http_proxy": proxy, "no_proxy": excepted})
    assert upstream._proxy_for.__wrapped__("http://me:secret@model.test:2/v1") == used
