"""Sends one message to a built-in agent, and streams the answer."""

import json
from collections.abc import AsyncGenerator

from fastapi import APIRouter, Request, Response

from api import invocation_calls
from api.app_state import Service, TheService
from api.authentication import TheOperator
from api.bodies import openapi_body, read_model
from api.errors import problem, route_class_rendering
from api.streams import ClosingStream
from domain.agents.invocation import Invocation
from domain.errors import ShiftbossError
from domain.values import Name
from services.principals import OPERATOR

router = APIRouter(route_class=route_class_rendering(problem))


class NewInvocation(invocation_calls.Question):
    """A message, and the built-in agent that is to answer it."""

    agent: Name
    new_session: bool = False


@router.post(
    "/invocations",
    response_class=Response,
    responses={200: {"content": {"application/x-ndjson": {}}}},
    openapi_extra=openapi_body(NewInvocation),
)
async def invoke(service: TheService, request: Request, caller: TheOperator = OPERATOR) -> Response:
    """Invokes an agent, and streams its answer as JSON lines.

    Each line has an `event`: text, tool_call_start or tool_call_end, and at the end done or error.
    """
    body = await read_model(request, service.config.limits, NewInvocation)
    if body.new_session:
        session = await invocation_calls.open_session(service, body.agent, {}, caller)
        body = body.but(session_id=session.id)
    invocation = await invocation_calls.begin(
        service, body.agent, body, streamed=True, principal=caller
    )
    return ClosingStream(_lines(service, invocation), "application/x-ndjson")


async def _lines(service: Service, invocation: Invocation) -> AsyncGenerator[bytes]:
    try:
        async for event in invocation_calls.follow(service, invocation):
            if event:
                kind, data = event
                yield _line(kind, data)
        ended = await invocation_calls.outcome_of(service, invocation)
    except ShiftbossError as error:
        yield _line("error", {"message": str(error)})
    else:
        yield _line("done", _result(ended))


def _result(ended: Invocation) -> dict[str, object]:
    return {
        **ended.model_dump(mode="json", include={"output", "tool_calls", "turns", "stop_reason"}),
        "tokens": invocation_calls.TokenCounts.of(ended.tokens).model_dump(),
        "duration_ms": ended.milliseconds,
        "session_id": ended.session,
    }


def _line(event: str, data: dict[str, object]) -> bytes:
    return json.dumps({"event": event} | data).encode() + b"\n"
