"""The model routes: three formats, each over any kind of provider, and each with errors in its own form."""

import json
from collections.abc import Awaitable, Callable

from fastapi import APIRouter, FastAPI, Request, Response
from pydantic import BaseModel
from starlette.types import ASGIApp, Receive, Scope, Send

from adapters.llm.exchange import Exchange
from adapters.llm.formats.format import Json
from adapters.llm.formats.registry import FORMATS
from adapters.llm.provider_errors import ModelError
from api.authentication import credential, token_holder
from api.bodies import read_json
from api.errors import answering, failing_as, guarded, status_of
from api.service import Service
from api.streams import Streamed
from domain.errors import BadInput
from domain.llm.messages import Api
from domain.task.model import Task


class _Refused(BaseModel):
    error: dict[str, object]


Handler = Callable[[Service, Task, Exchange, Request], Awaitable[Response]]

router = APIRouter(responses=failing_as(_Refused))

_MOST_CALLERS = 1000
_DIRECT: dict[tuple[str, str], Callable[[Request], Awaitable[Response]]] = {}  # by method and path


def _json(body: Json, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(json.dumps(body), status, headers, media_type="application/json")


async def _complete(service: Service, task: Task, exchange: Exchange, request: Request) -> Response:
    call = await service.resources.gateway.call(task, exchange, request.headers)
    if call.is_stream:
        return Streamed(call.stream(), "text/event-stream", afterwards=call.close)
    return Response(
        await call.whole(),
        media_type="text/event-stream" if exchange.streamed else "application/json",
    )


async def _count(service: Service, task: Task, exchange: Exchange, request: Request) -> Response:
    return _json(
        {"input_tokens": await service.resources.gateway.count_tokens(exchange, request.headers)}
    )


async def _list_models(request: Request) -> Response:
    """In a form that OpenAI's and Anthropic's clients both read."""
    service: Service = request.app.state.service
    await token_holder(request, service)
    names = list(service.config.models)
    common = {
        "object": "model",
        "type": "model",
        "created": 0,
        "created_at": "1970-01-01T00:00:00Z",
        "lifecycle": "active",
    }
    data = [
        {"id": name, "display_name": one.name, "owned_by": one.provider, **common}
        for name, one in service.config.models.items()
    ]
    ends = {"first_id": names[0] if names else None, "last_id": names[-1] if names else None}
    return _json({"object": "list", "data": data, "has_more": False, **ends})


async def _known_caller(request: Request, service: Service) -> Task:
    """Saves a trip to the store. That is safe only where a reservation follows, which checks the token itself."""
    known, token = service.model_callers, credential(request)
    if token not in known:
        task = await token_holder(request, service)
        if len(known) >= _MOST_CALLERS:
            known.clear()
        known[token] = task
    return known[token]


def _add(
    api: Api, path: str, endpoint: Callable[[Request], Awaitable[Response]], method: str = "POST"
) -> None:
    def refuse(status: int, message: str) -> Response:
        return _json(FORMATS[api].error(status, message, None), 400 if status == 422 else status)

    router.add_api_route(
        path, endpoint, methods=[method], route_class_override=answering(refuse), name=path
    )
    _DIRECT[method, path] = guarded(endpoint, lambda _, error: refuse(status_of(error), str(error)))


def short_cut(app: FastAPI) -> ASGIApp:
    """These routes use none of FastAPI's routing and middleware, which would be a fifth of a call's cost."""

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        if handle := _DIRECT.get((scope.get("method", ""), scope.get("path", ""))):
            response = await handle(Request({**scope, "app": app}, receive))
            return await response(scope, receive, send)
        await app(scope, receive, send)

    return dispatch


def _endpoint(api: Api, handle: Handler) -> Callable[[Request], Awaitable[Response]]:
    async def endpoint(request: Request) -> Response:
        service: Service = request.app.state.service
        task = await (_known_caller if handle is _complete else token_holder)(request, service)
        asked = await read_json(request, service.config.limits, "model_request_bytes")
        if not isinstance(asked, dict):
            raise BadInput("The request must be a JSON object.")
        try:
            return await handle(
                service, task, service.resources.gateway.exchange(task, api, asked), request
            )
        except ModelError as error:
            return _json(
                error.body or FORMATS[api].error(error.status, str(error), error.code),
                error.status,
                error.headers,
            )

    return endpoint


_add("chat", "/chat/completions", _endpoint("chat", _complete))
for _api, _format in FORMATS.items():
    _add(_api, f"/v1{_format.path}", _endpoint(_api, _complete))
_add("anthropic", "/v1/messages/count_tokens", _endpoint("anthropic", _count))
_add("chat", "/v1/models", _list_models, "GET")
