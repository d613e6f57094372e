"""What a provider's refusal means, and how long it lasts."""

import contextlib
import json
import re
import time
from collections.abc import Mapping
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING

from adapters.llm.formats.format import Json
from domain.config import Provider

if TYPE_CHECKING:
    from aiohttp import ClientResponse

_LONGEST_WAIT = 31 * 86400
_TOO_LONG = re.compile(r"context.{0,12}(length|window|size)|prompt is too long|too many tokens", re.IGNORECASE)
_TRIES, _BRIEF_SECONDS = 6, 5
_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600}


class ModelError(Exception):
    """A call that brought no answer. `body` is the provider's own error, if the agent can read that as it is."""

    def __init__(
        self, status: int, message: str, code: str | None = None, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(message)
        self.status, self.code, self.headers = status, code, dict(headers or {})
        self.body: Json | None = None
        self.retry_after: float | None = None
        self.maybe_served = False

    @property
    def may_pass(self) -> bool:
        return self.status >= 500 or self.status == 408

    @property
    def is_too_long(self) -> bool:
        return self.status < 429 and _TOO_LONG.search(f"{self.code} {self}") is not None

    def pause_before(self, next_try: int) -> float | None:
        """For Shiftboss's own agents. None: another try now is not worth it."""
        is_brief = self.retry_after is not None and self.retry_after <= _BRIEF_SECONDS
        return (
            max(self.retry_after or 0, 2**next_try / 4) if (self.may_pass or is_brief) and next_try < _TRIES else None
        )


def as_object(raw: bytes) -> Json | None:
    try:
        value = json.loads(raw)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def refusal(response: "ClientResponse", content: bytes, provider: Provider) -> ModelError:
    if provider.api_key:  # some quote the key that they refuse
        content = content.replace(provider.api_key.encode(), b"***")
    body = as_object(content) or {}
    details = body["error"] if isinstance(body.get("error"), dict) else {}
    message = (
        details.get("message") or f"The provider answered {response.status}: {content[:500].decode(errors='replace')}"
    )
    code = details["code"] if isinstance(details.get("code"), str) else None
    status = response.status if not response.ok else 502
    if status == 429:  # no wait mends an empty account, or a request that is larger than a minute's allowance
        lasting = "insufficient_quota" in (code, details.get("type")) or "Request too large" in str(message)
        renamed = (code or "insufficient_quota").replace("rate_limit_exceeded", "request_too_large")
        code = renamed if lasting else "rate_limit_exceeded"
    headers = {name: response.headers[name] for name in ("retry-after", "x-should-retry") if name in response.headers}
    error = ModelError(status, str(message), code, headers)
    if details:
        error.body = (
            body | {"error": details | {"code": code}} if status == 429 and provider.api != "anthropic" else body
        )
    return error


def seconds_to_reset(headers: Mapping[str, str], body: Json | None) -> float | None:
    """Providers say when a rate limit ends in many ways."""
    details, headers = (body or {}).get("error") or {}, {name.lower(): value for name, value in headers.items()}
    stated = [headers.get("retry-after"), details.get("resets_in_seconds"), details.get("resets_at")]
    for value in stated:
        if (seconds := _seconds(value)) is not None:
            return seconds
    resets = {name: value for name, value in headers.items() if "ratelimit" in name and "reset" in name}
    used_up = [value for name, value in resets.items() if headers.get(name.replace("reset", "remaining")) == "0"]
    waits = [seconds for value in used_up or resets.values() if (seconds := _seconds(value)) is not None]
    return (max if used_up else min)(waits) if waits else None


def _seconds(value: object) -> float | None:
    text, now = str(value).strip(), time.time()
    seconds = None
    if re.fullmatch(r"\d+(\.\d+)?", text):  # a wait, or a moment in seconds or milliseconds
        number = float(text)
        seconds = number / 1000 - now if number > 1e12 else number - now if number > 1e9 else number
    elif re.fullmatch(r"(\d+(\.\d+)?(ms|s|m|h))+", text):
        seconds = sum(float(number) * _UNITS[unit] for number, unit in re.findall(r"([\d.]+)(ms|s|m|h)", text))
    for parse in (datetime.fromisoformat, parsedate_to_datetime) if seconds is None else ():
        with contextlib.suppress(ValueError, OverflowError):
            seconds = parse(text).timestamp() - now
    return None if seconds is None else min(max(seconds, 0), _LONGEST_WAIT)
