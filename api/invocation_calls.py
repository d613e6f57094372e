"""Parses questions for built-in agents, and follows invocations and pipeline runs to their end.

The control API and the runtime contract share this module.
"""

import asyncio
import json
import time
from collections.abc import AsyncGenerator
from typing import Annotated, Any

from pydantic import AfterValidator

from adapters import transcript
from api.app_state import Service
from domain.agents.invocation import Invocation, Session, as_json
from domain.config import Agent
from domain.errors import Overloaded, ShiftbossError, TimedOut
from domain.llm.usage import Tokens
from domain.pipelines.run import Run
from domain.values import NonBlank, Text, Value
from services import runs
from services.invocations import invocable_agent, start_invocation, start_session
from services.principals import OPERATOR, Principal
from services.waiting import require_still_up

# An event of an invocation's transcript: its kind, and its data.
Event = tuple[str, dict[str, Any]]

_TRANSCRIPT_POLL_SECONDS = 0.01
_ERRORS_BY_FAULT: dict[str | None, type[ShiftbossError]] = {
    "timeout": TimedOut,
    "rate_limited": Overloaded,
}


def _check_storable(value: dict[str, Any]) -> dict[str, Any]:
    if as_json(json.dumps(value)) is None:
        raise ValueError("has text that is not valid Unicode, or a number that is too large")
    return value


# A JSON object that the store can hold.
JsonObject = Annotated[dict[str, Any], AfterValidator(_check_storable)]


class Question(Value):
    """A message for a built-in agent."""

    message: NonBlank
    variables: JsonObject | None = None
    session_id: Text | None = None


class TokenCounts(Value):
    """The tokens that were used. `input` leaves out those that came from the cache."""

    input: int
    output: int
    cache_read: int
    total: int

    @classmethod
    def of(cls, tokens: Tokens) -> "TokenCounts":
        """Converts from `Tokens`, whose `input` includes the cached tokens."""
        return cls(
            input=tokens.input - tokens.cached,
            output=tokens.output,
            cache_read=tokens.cached,
            total=tokens.input + tokens.output,
        )


def invocable(service: Service, name: str) -> Agent:
    """Returns the named agent, or raises if it cannot be invoked."""
    return invocable_agent(service.config, name)


async def open_session(
    service: Service, name: str, variables: dict[str, Any], principal: Principal = OPERATOR
) -> Session:
    """Opens a session with the named agent."""
    return await start_session(service.store, service.config, principal, name, variables)


async def begin(
    service: Service, name: str, question: Question, streamed: bool, principal: Principal = OPERATOR
) -> Invocation:
    """Puts the question to the named agent, without waiting for the answer."""
    return await start_invocation(
        service,
        service.closing,
        principal,
        name,
        question.message,
        variables=question.variables or {},
        session_id=question.session_id or None,
        streamed=streamed,
    )


async def follow(service: Service, invocation: Invocation) -> AsyncGenerator[Event | None]:
    """Yields the invocation's events until it has ended.

    It also yields None once a second, so that the caller can keep a quiet connection alive.
    """
    path = service.data.transcript(invocation.id)
    offset = 0
    checked_at = time.monotonic()
    has_ended = False
    while True:
        events, offset = transcript.read(path, offset)
        for kind, data in events:
            if kind == "end":
                return
            yield kind, data
        if has_ended:
            return
        await asyncio.sleep(_TRANSCRIPT_POLL_SECONDS)
        if time.monotonic() - checked_at > 1 or service.closing.is_set():
            stored = await service.store.invocations.get(invocation.id)
            has_ended = stored.state != "running"
            await require_still_up(service.store, service.closing)
            checked_at = time.monotonic()
            yield None


async def outcome_of(service: Service, invocation: Invocation) -> Invocation:
    """Rereads an invocation that has ended, and raises its error if it failed."""
    ended = await service.store.invocations.get(invocation.id)
    if ended.error:
        error_class = _ERRORS_BY_FAULT.get(ended.fault, ShiftbossError)
        raise error_class(ended.error)
    return ended


async def wait_for_run(
    service: Service, name: str, seconds: float, needs_worker: bool = False
) -> Run:
    """Returns a run that the caller can see once it has ended, or as it is when the time is up."""
    return await runs.wait_for_run(
        service.store, service.caller, name, service.closing, seconds, needs_worker
    )
