"""What a provider's refusal means, and how long it lasts."""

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

_LONGEST_WAIT = 31 * 86400
_TOO_LONG = re.compile(
    r"context.{0,12}(length|window|size)|prompt is too long|too many tokens", re.IGNORECASE
)
_SPEND_CAP = re.compile(
    r"(spend|usage)_limit_(reached|exceeded)|reached your (specified )?(workspace )?API usage limit"
)
_DATE = re.compile(r"(\d{4}-\d\d-\d\d)(?:(?: at |[T ])(\d\d:\d\d))?")
_TRIES, _BRIEF_SECONDS = 6, 5
_UNITS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600}


class ModelError(Exception):
    """A call that brought no answer. `body` is the provider's own error, if the agent can read that as it is."""

    def __init__(
        self,
        status: int,
        message: str,
        code: str | None = None,
        headers: Mapping[str, str] | None = None,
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
    def is_spend_cap(self) -> bool:
        return self.code == "spend_limit_reached"

    @property
    def allows_fallback(self) -> bool:
        """Tell whether the provider is limited or down, so that another model may be tried."""
        return self.may_pass or self.status == 429 or self.is_spend_cap

    @property
    def is_too_long(self) -> bool:
        return self.status < 429 and _TOO_LONG.search(f"{self.code} {self}") is not None

    def pause_before(self, next_try: int) -> float | None:
        """For Shiftboss's own agents. None: another try now is not worth it."""
        is_brief = (
            self.retry_after is not None
            and self.retry_after <= _BRIEF_SECONDS
            and not self.is_spend_cap
        )
        return (
            max(self.retry_after or 0, 2**next_try / 4)
            if (self.may_pass or is_brief) and next_try < _TRIES
            else None
        )


def as_object(raw: bytes) -> Json | None:
    try:
        value = json.loads(raw)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def refusal(response: "ClientResponse", content: bytes, provider: Provider) -> ModelError:
    """Read a provider's error answer."""
    text = hide(
        content.decode(errors="replace"), provider.secrets
    )  # some quote the key that they refuse
    body = (
        as_object(text.strip().removeprefix("[").removesuffix("]").encode()) or {}
    )  # Gemini's is in a list
    details = body["error"] if isinstance(body.get("error"), dict) else {}
    message = str(
        details.get("message") or f"The provider answered {response.status}: {text[:500]}"
    )
    if isinstance(metadata := details.get("metadata"), dict) and metadata.get("raw"):
        message += f": {str(metadata['raw'])[:1000]}"  # OpenRouter has its vendor's words only here
    headers = {
        name: response.headers[name]
        for name in ("retry-after", "x-should-retry")
        if name in response.headers
    }
    status = response.status if not response.ok else 502
    error = ModelError(status, message, _code(status, details, message), headers)
    if details:
        renames = status == 429 and provider.api != "anthropic" and not error.is_spend_cap
        error.body = body | {"error": details | {"code": error.code}} if renames else body
    if error.is_spend_cap:
        error.retry_after = _seconds_to_date_in(message) or _seconds(headers.get("retry-after"))
    elif error.code == "rate_limit_exceeded":
        error.retry_after = seconds_to_reset(response.headers, error.body)
    return error


def inside_an_answer(details: Json, message: str, is_rate_limit: bool) -> ModelError:
    """Read an error that came in an answer with the status 200, as it does in a stream."""
    code = _code(429, details, message)
    if is_rate_limit or code != "rate_limit_exceeded":
        error = ModelError(429, message, code)
        error.retry_after = _seconds_to_date_in(message) if error.is_spend_cap else None
        return error
    if _TOO_LONG.search(f"{details.get('code')} {message}"):
        return ModelError(400, message, TOO_LONG)
    return ModelError(502, message)


def _code(status: int, details: Json, message: str) -> str | None:
    """Name the error. Of the 429s, only one that passes by itself is `rate_limit_exceeded`."""
    code = details["code"] if isinstance(details.get("code"), str) else None
    if status in (400, 402, 429) and _SPEND_CAP.search(
        f"{code} {details.get('details')} {message}"
    ):
        return "spend_limit_reached"
    if status != 429:
        return code
    if "Request too large" in message:  # for a whole minute's allowance
        return "request_too_large"
    if "insufficient_quota" in (code, details.get("type")) or code == "credit_balance_exhausted":
        return code if code and code != "rate_limit_exceeded" else "insufficient_quota"
    return "rate_limit_exceeded"


def _seconds_to_date_in(message: str) -> float | None:
    """Return the time until the last date that a message names, in UTC."""
    for day, clock in reversed(_DATE.findall(message)):
        with contextlib.suppress(ValueError):
            moment = datetime.fromisoformat(f"{day}T{clock or '00:00'}").replace(tzinfo=UTC)
            return max(moment.timestamp() - time.time(), 0)
    return None


def seconds_to_reset(headers: Mapping[str, str], body: Json | None) -> float | None:
    """Providers say when a rate limit ends in many ways."""
    details, headers = (
        (body or {}).get("error") or {},
        {name.lower(): value for name, value in headers.items()},
    )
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
    return (max if used_up else min)(waits) if waits else None


def _seconds(value: object) -> float | None:
    text, now = str(value).strip(), time.time()
    seconds = None
    if re.fullmatch(r"\d+(\.\d+)?", text):  # a wait, or a moment in seconds or milliseconds
        number = float(text)
        seconds = number / 1000 - now if number > 1e12 else number - now if number > 1e9 else number
    elif re.fullmatch(r"(\d+(\.\d+)?(ms|s|m|h))+", text):
        seconds = sum(
            float(number) * _UNITS[unit] for number, unit in re.findall(r"([\d.]+)(ms|s|m|h)", text)
        )
    for parse in (datetime.fromisoformat, parsedate_to_datetime) if seconds is None else ():
        with contextlib.suppress(ValueError, OverflowError):
            seconds = parse(text).timestamp() - now
    return None if seconds is None else min(max(seconds, 0), _LONGEST_WAIT)
