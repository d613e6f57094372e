"""Reads a provider's error: what it means, and how long it lasts."""

import contextlib
import json
import re
import time
from collections.abc import Mapping
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING

from adapters.llm.formats.format import TOO_LONG, Json
from domain.config import Provider
from domain.text import hide

if TYPE_CHECKING:
    from aiohttp import ClientResponse

_MAX_WAIT_SECONDS = 31 * 86400
_TOO_LONG = re.compile(
    r"context.{0,12}(length|window|size)|prompt is too long|too many tokens", re.IGNORECASE
)
_SPEND_CAP = re.compile(
    r"(spend|usage)_limit_(reached|exceeded)|reached your (specified )?(workspace )?API usage limit"
)
_DATE = re.compile(r"(\d{4}-\d\d-\d\d)(?:(?: at |[T ])(\d\d:\d\d))?")
_MAX_TRIES = 6
_BRIEF_SECONDS = 5
_SECONDS_PER_UNIT = {"ms": 0.001, "s": 1, "m": 60, "h": 3600}
_PASSED_ON_HEADERS = ("retry-after", "x-should-retry")


class ModelError(Exception):
    """A model call that brought no answer."""

    def __init__(
        self,
        status: int,
        message: str,
        code: str | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.headers = dict(headers or {})
        self.body: Json | None = None  # the provider's own error, if the agent can read it as it is
        self.retry_after: float | None = None  # in seconds
        self.maybe_served = False  # the provider may have worked on the request, and so bill it

    @property
    def may_pass(self) -> bool:
        """Whether the provider is down or timed out, so that a retry may work."""
        return self.status >= 500 or self.status == 408

    @property
    def is_spend_cap(self) -> bool:
        return self.code == "spend_limit_reached"

    @property
    def allows_fallback(self) -> bool:
        """Whether the provider is limited or down, so that another model may be tried."""
        return self.may_pass or self.status == 429 or self.is_spend_cap

    @property
    def is_too_long(self) -> bool:
        """Whether the request did not fit the model's context."""
        return self.status < 429 and _TOO_LONG.search(f"{self.code} {self}") is not None

    def pause_before(self, next_try: int) -> float | None:
        """Returns the seconds that a built-in agent waits before a retry, or None to give up."""
        is_brief = (
            self.retry_after is not None
            and self.retry_after <= _BRIEF_SECONDS
            and not self.is_spend_cap
        )
        if next_try >= _MAX_TRIES or not (self.may_pass or is_brief):
            return None
        backoff: float = 2**next_try / 4
        return max(self.retry_after or 0, backoff)


def as_object(raw: bytes) -> Json | None:
    """Parses a JSON object, and returns None for anything else."""
    try:
        value = json.loads(raw)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def read_error_response(
    response: "ClientResponse", content: bytes, provider: Provider
) -> ModelError:
    """Reads a provider's answer whose status is an error."""
    # Some providers quote the key that they refuse.
    text = hide(content.decode(errors="replace"), provider.secrets)
    # Gemini wraps its error in a list.
    body = as_object(text.strip().removeprefix("[").removesuffix("]").encode()) or {}
    details = body["error"] if isinstance(body.get("error"), dict) else {}
    message = str(
        details.get("message") or f"The provider answered {response.status}: {text[:500]}"
    )
    metadata = details.get("metadata")
    if isinstance(metadata, dict) and metadata.get("raw"):
        message += f": {str(metadata['raw'])[:1000]}"  # OpenRouter has its vendor's words only here
    headers = {
        name: response.headers[name] for name in _PASSED_ON_HEADERS if name in response.headers
    }
    status = 502 if response.ok else response.status  # a redirect counts as `ok`
    error = ModelError(status, message, _code(status, details, message), headers)
    if details:
        error.body = body
        if status == 429 and provider.api != "anthropic" and not error.is_spend_cap:
            error.body = body | {"error": details | {"code": error.code}}
    if error.is_spend_cap:
        error.retry_after = _seconds_to_date_in(message) or _seconds(headers.get("retry-after"))
    elif error.code == "rate_limit_exceeded":
        error.retry_after = seconds_to_reset(response.headers, error.body)
    return error


def read_error_in_answer(details: Json, message: str, is_rate_limit: bool) -> ModelError:
    """Reads an error that came in an answer with the status 200, as it does in a stream."""
    # For a 429, `_code` falls back to a rate limit. So any other code was named by the provider.
    code = _code(429, details, message)
    names_other_limit = code != "rate_limit_exceeded"
    if is_rate_limit or names_other_limit:
        error = ModelError(429, message, code)
        error.retry_after = _seconds_to_date_in(message) if error.is_spend_cap else None
        return error
    if _TOO_LONG.search(f"{details.get('code')} {message}"):
        return ModelError(400, message, TOO_LONG)
    return ModelError(502, message)


def _code(status: int, details: Json, message: str) -> str | None:
    """Returns an error's code. A 429 is `rate_limit_exceeded` only if it passes by itself."""
    code = details["code"] if isinstance(details.get("code"), str) else None
    description = f"{code} {details.get('details')} {message}"
    if status in (400, 402, 429) and _SPEND_CAP.search(description):
        return "spend_limit_reached"
    if status != 429:
        return code
    if "Request too large" in message:  # for a whole minute's allowance
        return "request_too_large"
    if "insufficient_quota" in (code, details.get("type")) or code == "credit_balance_exhausted":
        return code if code and code != "rate_limit_exceeded" else "insufficient_quota"
    return "rate_limit_exceeded"


def _seconds_to_date_in(message: str) -> float | None:
    """Returns the seconds until the last date that a message names, in UTC."""
    for day, clock in reversed(_DATE.findall(message)):
        with contextlib.suppress(ValueError):
            moment = datetime.fromisoformat(f"{day}T{clock or '00:00'}").replace(tzinfo=UTC)
            return max(moment.timestamp() - time.time(), 0)
    return None


def seconds_to_reset(headers: Mapping[str, str], body: Json | None) -> float | None:
    """Returns the seconds until a rate limit ends, which providers state in many ways.

    Where each limit has a header, this is the last reset of those that are used up. If none is
    known to be used up, it is the first reset of all.
    """
    details = (body or {}).get("error") or {}
    headers = {name.lower(): value for name, value in headers.items()}
    stated = [
        headers.get("retry-after"),
        details.get("resets_in_seconds"),
        details.get("resets_at"),
    ]
    for value in stated:
        if (seconds := _seconds(value)) is not None:
            return seconds
    resets = {
        name: value for name, value in headers.items() if "ratelimit" in name and "reset" in name
    }
    used_up = [
        value
        for name, value in resets.items()
        if headers.get(name.replace("reset", "remaining")) == "0"
    ]
    waits = [
        seconds for value in used_up or resets.values() if (seconds := _seconds(value)) is not None
    ]
    if not waits:
        return None
    return max(waits) if used_up else min(waits)


def _seconds(value: object) -> float | None:
    """Reads a wait or a moment as the seconds from now, between none and a month."""
    seconds = _parse_seconds(str(value).strip())
    return None if seconds is None else min(max(seconds, 0), _MAX_WAIT_SECONDS)


def _parse_seconds(text: str) -> float | None:
    """Reads a number, a duration such as `1m30s`, or a date, as the seconds from now."""
    now = time.time()
    if re.fullmatch(r"\d+(\.\d+)?", text):
        number = float(text)
        if number > 1e12:  # a Unix time in milliseconds
            return number / 1000 - now
        if number > 1e9:  # a Unix time in seconds
            return number - now
        return number
    if re.fullmatch(r"(\d+(\.\d+)?(ms|s|m|h))+", text):
        terms = re.findall(r"([\d.]+)(ms|s|m|h)", text)
        return sum(float(amount) * _SECONDS_PER_UNIT[unit] for amount, unit in terms)
    for parse in (parsedate_to_datetime, datetime.fromisoformat):
        with contextlib.suppress(ValueError, OverflowError):
            return parse(text).timestamp() - now
    return None
