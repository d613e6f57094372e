"""One message to a built-in agent, answered as it comes."""

import json
from collections.abc import AsyncGenerator

from fastapi import APIRouter, Request, Response

from api import invocations
from api.bodies import documented, read_model
from api.errors import answering, problem
from api.service import TheService
from api.streams import Streamed
from domain.errors import ShiftbossError
from domain.values import Name

router = APIRouter(route_class=answering(problem))


class NewInvocation(invocations.Question):
    agent: Name
    new_session: bool = False


@router.post(
    "/invocations",
    response_class=Response,
    responses={200: {"content": {"application/x-ndjson": {}}}},
    openapi_extra=documented(NewInvocation),
)
async def invoke(service: TheService, request: Request) -> Response:
    """JSON lines, each with an `event`: text, tool_call_start, tool_call_end, and at the end done or error."""
    given = await read_model(request, service.config.limits, NewInvocation)
    if given.new_session:
        given = given.but(session_id=(await invocations.open_session(service, given.agent, {})).id)
    invocation = await invocations.begin(service, given.agent, given, streamed=True)

    async def lines() -> AsyncGenerator[bytes]:
        try:
            async for event in invocations.follow(service, invocation):
                if event:
                    yield _line(event[0], event[1])
            ended = await invocations.ending(service, invocation)
        except ShiftbossError as error:
            yield _line("error", {"message": str(error)})
        else:
            result = ended.model_dump(
                mode="json", include={"output", "tool_calls", "turns", "stop_reason"}
            )
            tokens = invocations.TokenCounts.of(ended.tokens).model_dump()
            yield _line(
                "done",
                result
                | {
                    "tokens": tokens,
                    "duration_ms": ended.milliseconds,
                    "session_id": ended.session,
                },
            )

    return Streamed(lines(), "application/x-ndjson")


def _line(event: str, data: dict[str, object]) -> bytes:
    return json.dumps({"event": event} | data).encode() + b"\n"
