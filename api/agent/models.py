"""The routes by which an agent calls a model.

There are three wire formats. Each works over any kind of provider, and has its own form of error.
"""

import json
from collections.abc import Awaitable, Callable

from fastapi import APIRouter, FastAPI, Request, Response
from pydantic import BaseModel

from adapters.llm.exchange import Exchange
from adapters.llm.formats.format import Json
from adapters.llm.formats.registry import FORMATS
from adapters.llm.provider_errors import ModelError
from api.app_state import Service
from api.authentication import credential, task_of_caller
from api.bodies import read_json
from api.errors import guarded, openapi_errors, route_class_rendering, status_of
from api.streams import ClosingStream
from domain.errors import BadInput
from domain.llm.messages import Api
from domain.task.model import Task


class _Refused(BaseModel):
    """An error, in the form of the route's wire format."""

    error: dict[str, object]


Handler = Callable[[Service, Task, Exchange, Request], Awaitable[Response]]
_Endpoint = Callable[[Request], Awaitable[Response]]

router = APIRouter(responses=openapi_errors(_Refused))

_MOST_CACHED_CALLERS = 1000
# Each route's method, path and endpoint, with its errors rendered.
_ROUTES: list[tuple[str, str, _Endpoint]] = []


def add_routes(app: FastAPI) -> None:
    """Adds the routes to an app as plain routes. Call this before any router is included.

    `router` has the same routes, for the schema and for other prefixes. But they have no
    dependencies, and reaching them through included routers would add a tenth to a call's cost.
    """
    for method, path, endpoint in _ROUTES:
        app.add_route(path, endpoint, methods=[method], include_in_schema=False)


async def _complete(service: Service, task: Task, exchange: Exchange, request: Request) -> Response:
    """Calls the model through the gateway, and passes its answer on."""
    call = await service.gateway.call(task, exchange, request.headers)
    if call.is_stream:
        return ClosingStream(call.stream(), "text/event-stream", afterwards=call.close)
    media_type = "text/event-stream" if exchange.streamed else "application/json"
    return Response(await call.whole(), media_type=media_type)


async def _count_tokens(
    service: Service, task: Task, exchange: Exchange, request: Request
) -> Response:
    input_tokens = await service.gateway.count_tokens(exchange, request.headers)
    return _json_response({"input_tokens": input_tokens})


async def _list_models(request: Request) -> Response:
    """Lists the configured models, in a form that OpenAI's and Anthropic's clients both read."""
    service: Service = request.app.state.service
    await task_of_caller(request, service)
    names = list(service.config.models)
    data = [
        {
            "id": name,
            "display_name": model.name,
            "owned_by": model.provider,
            "object": "model",
            "type": "model",
            "created": 0,
            "created_at": "1970-01-01T00:00:00Z",
            "lifecycle": "active",
        }
        for name, model in service.config.models.items()
    ]
    page = {
        "object": "list",
        "data": data,
        "has_more": False,
        "first_id": names[0] if names else None,
        "last_id": names[-1] if names else None,
    }
    return _json_response(page)


async def _cached_token_holder(request: Request, service: Service) -> Task:
    """Returns the token's task from a cache, which saves a read of the store.

    The token may have expired since. So this is safe only where a budget reservation follows,
    because the reservation checks the token itself.
    """
    cache = service.model_callers
    token = credential(request)
    if token not in cache:
        task = await task_of_caller(request, service)
        if len(cache) >= _MOST_CACHED_CALLERS:
            cache.clear()
        cache[token] = task
    return cache[token]


def _make_endpoint(api: Api, handle: Handler) -> _Endpoint:
    """Returns an endpoint that authenticates, parses a request in that format, and handles it."""
    authenticate = _cached_token_holder if handle is _complete else task_of_caller

    async def endpoint(request: Request) -> Response:
        service: Service = request.app.state.service
        task = await authenticate(request, service)
        body = await read_json(request, service.config.limits, "model_request_bytes")
        if not isinstance(body, dict):
            raise BadInput("The request must be a JSON object.")
        try:
            exchange = service.gateway.exchange(task, api, body)
            return await handle(service, task, exchange, request)
        except ModelError as error:
            error_body = error.body or FORMATS[api].error(error.status, str(error), error.code)
            return _json_response(error_body, error.status, error.headers)

    return endpoint


def _add_route(api: Api, path: str, endpoint: _Endpoint, method: str = "POST") -> None:
    """Registers the endpoint, with its errors in that format."""

    def render_error(status: int, message: str) -> Response:
        body = FORMATS[api].error(status, message, None)
        return _json_response(body, 400 if status == 422 else status)

    router.add_api_route(
        path,
        endpoint,
        methods=[method],
        route_class_override=route_class_rendering(render_error),
        name=path,
    )
    answer = guarded(endpoint, lambda _, error: render_error(status_of(error), str(error)))
    _ROUTES.append((method, path, answer))


def _json_response(
    body: Json, status: int = 200, headers: dict[str, str] | None = None
) -> Response:
    return Response(json.dumps(body), status, headers, media_type="application/json")


_add_route("chat", "/chat/completions", _make_endpoint("chat", _complete))
for _api, _format in FORMATS.items():
    _add_route(_api, f"/v1{_format.path}", _make_endpoint(_api, _complete))
_add_route("anthropic", "/v1/messages/count_tokens", _make_endpoint("anthropic", _count_tokens))
_add_route("chat", "/v1/models", _list_models, "GET")
