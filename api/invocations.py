"""What any contract can do with built-in agents and pipelines: start them, and follow them to their end."""

import asyncio
import json
import time
from collections.abc import AsyncGenerator
from typing import Annotated, Any
from weakref import WeakValueDictionary

from pydantic import AfterValidator

from adapters import transcript
from api.service import Service
from domain.agents.invocation import Invocation, Session, as_json
from domain.config import NO_MODEL, Agent
from domain.errors import BadInput, NotFound, Overloaded, ShiftbossError, TimedOut, Unavailable
from domain.llm.usage import Tokens
from domain.pipelines.run import Run
from domain.text import plain, shorten
from domain.values import Filled, Text, Value

Event = tuple[str, dict[str, Any]]

_STREAM_SECONDS, _LOOK_SECONDS = 0.01, 0.05
_FAULTS: dict[str | None, type[ShiftbossError]] = {"timeout": TimedOut, "rate_limited": Overloaded}
_turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()


def _storable(value: dict[str, Any]) -> dict[str, Any]:
    if as_json(json.dumps(value)) is None:
        raise ValueError("has text that is not valid Unicode, or a number that is too large")
    return value


Facts = Annotated[dict[str, Any], AfterValidator(_storable)]


class Question(Value):
    message: Filled
    variables: Facts | None = None
    session_id: Text | None = None


class TokenCounts(Value):
    input: int  # without those that came from the cache
    output: int
    cache_read: int
    total: int

    @classmethod
    def of(cls, tokens: Tokens) -> "TokenCounts":
        fresh, total = tokens.input - tokens.cached, tokens.input + tokens.output
        return cls(input=fresh, output=tokens.output, cache_read=tokens.cached, total=total)


def invocable(service: Service, name: str) -> Agent:
    if not (agent := service.config.agents.get(name)):
        raise NotFound(f"Agent '{shorten(plain(name), 200)}' not found")
    if agent.needs_a_clone:
        raise BadInput(
            f"Agent '{name}' works in a clone of a repo, so it takes tasks and cannot be invoked."
        )
    return agent


async def open_session(service: Service, name: str, variables: dict[str, Any]) -> Session:
    session = Session(
        agent=name, idle_seconds=invocable(service, name).session_seconds, variables=variables
    )
    await service.resources.store.invocations.open_session(session)
    return session


async def begin(service: Service, name: str, question: Question, streamed: bool) -> Invocation:
    """A session's messages take turns."""
    agent, store, session = (
        invocable(service, name),
        service.resources.store.invocations,
        question.session_id or None,
    )
    if agent.model not in service.config.models:
        raise Unavailable(NO_MODEL)
    terms = {"variables": question.variables or {}, "session": session, "streamed": streamed}
    deadline = time.monotonic() + agent.timeout_seconds
    async with _turns.setdefault(session, asyncio.Lock()) if session else asyncio.Lock():
        while True:
            await _check_still_up(service)
            blank = Invocation(agent=name, seconds_left=agent.timeout_seconds, **terms)
            if invocation := await store.begin(blank, question.message, agent):
                break
            if time.monotonic() > deadline:
                raise TimedOut("The session is still answering an earlier message.")
            await asyncio.sleep(_LOOK_SECONDS)
    try:
        await service.resources.engine.invoke(invocation.id)
    except Unavailable as error:
        await store.save(invocation.failed(str(error)))
        raise
    return invocation


async def follow(service: Service, invocation: Invocation) -> AsyncGenerator[Event | None]:
    """Until it has ended. None comes once a second, while nothing else does."""
    path, offset, checked_at = service.resources.data.transcript(invocation.id), 0, time.monotonic()
    has_ended = False
    while True:
        events, offset = transcript.read(path, offset)
        for kind, data in events:
            if kind == "end":
                return
            yield kind, data
        if has_ended:
            return
        await asyncio.sleep(_STREAM_SECONDS)
        if time.monotonic() - checked_at > 1 or service.closing.is_set():
            has_ended = (
                await service.resources.store.invocations.get(invocation.id)
            ).state != "running"
            await _check_still_up(service)
            checked_at = time.monotonic()
            yield None


async def ending(service: Service, invocation: Invocation) -> Invocation:
    ended = await service.resources.store.invocations.get(invocation.id)
    if ended.error:
        raise _FAULTS.get(ended.fault, ShiftbossError)(ended.error)
    return ended


async def wait_for_run(
    service: Service, name: str, seconds: float, needs_worker: bool = False
) -> Run:
    """The run once it has ended, or as it is when the time is up."""
    began = checked_at = time.monotonic()
    while (run := await service.resources.store.runs.get(name)).state == "running":
        if needs_worker and (time.monotonic() - checked_at > 1 or service.closing.is_set()):
            await _check_still_up(service)
            checked_at = time.monotonic()
        if (waited := time.monotonic() - began) >= seconds or service.closing.is_set():
            break
        await asyncio.sleep(min(max(_LOOK_SECONDS, waited / 50), 0.5))
    return run


async def _check_still_up(service: Service) -> None:
    if service.closing.is_set():
        raise Unavailable("Shiftboss is shutting down. What has begun goes on when it is back.")
    await service.require_worker()
