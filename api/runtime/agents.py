"""Lists and invokes agents, with or without a session."""

import time
from collections.abc import AsyncGenerator
from datetime import datetime
from typing import Annotated, Literal
from urllib.parse import unquote

from fastapi import APIRouter, Depends, Request, Response

from adapters.store import counters
from api import invocations
from api.authentication import operator
from api.bodies import documented, read_model
from api.errors import status_of
from api.invocations import Facts, Question, TokenCounts
from api.runtime.errors import Route, fault
from api.runtime.events import encode
from api.service import Service, TheService
from api.streams import Streamed
from domain.agents.invocation import Invocation, StopReason, ToolUse
from domain.errors import ShiftbossError
from domain.values import Value

router = APIRouter(prefix="/agents", route_class=Route, dependencies=[Depends(operator)])

_KEEP_ALIVE_SECONDS = 15


async def _agent(name: str, service: TheService) -> str:
    invocations.invocable(service, name := unquote(name))
    return name


AgentName = Annotated[str, Depends(_agent)]


class RuntimeAgent(Value):
    name: str
    fqn: str
    model: str
    strategy: str
    status: Literal["running", "unavailable"]
    skills: tuple[str, ...]
    active_sessions: int
    total_invocations: int


class AgentList(Value):
    agents: list[RuntimeAgent]


class Totals(Value):
    tokens: TokenCounts
    turns: int
    duration_ms: int
    session_id: str
    stop_reason: StopReason | Literal["error"] = "end_turn"

    @classmethod
    def of(cls, ended: Invocation) -> "Totals":
        counts = {
            "tokens": TokenCounts.of(ended.tokens),
            "turns": ended.turns,
            "duration_ms": ended.milliseconds,
        }
        stop_reason = ended.stop_reason if ended.state == "completed" else "error"
        return cls(**counts, session_id=ended.session or "", stop_reason=stop_reason)


class Answered(Totals):
    output: str
    tool_calls: tuple[ToolUse, ...]


class NewSession(Value):
    metadata: Facts | None = None
    variables: Facts | None = None


class SessionOpened(Value):
    session_id: str
    agent: str
    created_at: datetime


@router.get("")
async def list_runtime_agents(service: TheService) -> AgentList:
    store, models = service.resources.store, service.config.models
    sessions, begun = (
        await store.invocations.open_sessions(),
        (await store.database.read(counters.read)).get("begun", {}),
    )
    is_working = await store.presence.any_alive("worker")
    agents = [
        RuntimeAgent(
            name=name,
            fqn=f"shiftboss/Agent/{name}",
            model=models[agent.model].name if agent.model in models else "",
            strategy=agent.strategy,
            status="running" if is_working and agent.model in models else "unavailable",
            skills=agent.tools,
            active_sessions=sessions.get(name, 0),
            total_invocations=int(begun.get((name,), 0)),
        )
        for name, agent in service.config.invocable.items()
    ]
    return AgentList(agents=agents)


@router.post("/{name}/invoke", response_model_exclude_none=True, openapi_extra=documented(Question))
async def invoke(name: AgentName, service: TheService, request: Request) -> Answered:
    return await _answer(service, name, await read_model(request, service.config.limits, Question))


@router.post(
    "/{name}/stream",
    response_class=Response,
    responses={200: {"content": {"text/event-stream": {}}}},
    openapi_extra=documented(Question),
)
async def stream(name: AgentName, service: TheService, request: Request) -> Response:
    question = await read_model(request, service.config.limits, Question)
    return Streamed(
        _events(service, await invocations.begin(service, name, question, streamed=True)),
        "text/event-stream",
    )


@router.post(
    "/{name}/sessions", status_code=201, openapi_extra=documented(NewSession, required=False)
)
async def open_session(name: AgentName, service: TheService, request: Request) -> SessionOpened:
    given = await read_model(request, service.config.limits, NewSession)
    session = await invocations.open_session(
        service, name, (given.metadata or {}) | (given.variables or {})
    )
    return SessionOpened(session_id=session.id, agent=name, created_at=session.created_at)


@router.post(
    "/{name}/sessions/{session_id}",
    response_model_exclude_none=True,
    openapi_extra=documented(Question),
)
async def continue_session(
    name: AgentName, session_id: str, service: TheService, request: Request
) -> Answered:
    question = await read_model(request, service.config.limits, Question)
    return await _answer(service, name, question.but(session_id=session_id))


@router.delete("/{name}/sessions/{session_id}", status_code=204, response_class=Response)
async def close_session(name: AgentName, session_id: str, service: TheService) -> None:
    await service.resources.store.invocations.close_session(session_id, name)


async def _answer(service: Service, name: str, question: Question) -> Answered:
    invocation = await invocations.begin(service, name, question, streamed=False)
    async for _ in invocations.follow(service, invocation):
        pass
    ended = await invocations.ending(service, invocation)
    return Answered(**dict(Totals.of(ended)), output=ended.output, tool_calls=ended.tool_calls)


async def _events(service: Service, invocation: Invocation) -> AsyncGenerator[bytes]:
    """It ends with exactly one `done`, after an `error` too."""
    sent_at = time.monotonic()
    try:
        async for event in invocations.follow(service, invocation):
            if event or time.monotonic() - sent_at > _KEEP_ALIVE_SECONDS:
                sent_at = time.monotonic()
                for chunk in encode(*event) if event else [b": waiting\n\n"]:
                    yield chunk
        invocation = await service.resources.store.invocations.get(invocation.id)
        await invocations.ending(service, invocation)
    except ShiftbossError as error:
        for chunk in encode("error", fault(status_of(error), str(error)).model_dump()):
            yield chunk
    for chunk in encode("done", Totals.of(invocation).model_dump()):
        yield chunk
