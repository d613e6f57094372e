"""The model gateway: an agent's chat completions go to the provider, and their usage onto the task."""

import json
from collections.abc import AsyncGenerator, Awaitable, Callable
from typing import Any

import httpx
from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse

from adapters.llm import chat
from adapters.llm.chat import Meter, ProviderError
from adapters.waiting import finish
from api.access import AgentsTask
from api.bodies import read_json
from api.errors import answering
from api.service import TheService
from api.streams import Streamed
from domain.config import Provider
from domain.errors import BadInput
from domain.usage import ModelCall

_CODES = {401: "invalid_api_key", 413: "request_too_large", 429: "rate_limit_exceeded", 502: "provider_error"}


def _error(status: int, message: str) -> dict[str, Any]:
    kind = "server_error" if status >= 500 else "invalid_request_error"
    return {"error": {"message": message, "type": kind, "param": None, "code": _CODES.get(status)}}


def _refuse(status: int, message: str) -> Response:
    return JSONResponse(_error(status, message), 400 if status == 422 else status)


router = APIRouter(route_class=answering(_refuse))


@router.post("/chat/completions")
@router.post("/v1/chat/completions")
async def completions(task: AgentsTask, service: TheService, request: Request) -> Response:
    asked = await read_json(request, service.config.limits, "model_request_bytes")
    if not isinstance(asked, dict) or not isinstance(asked.get("messages"), list):
        raise BadInput("The request needs `messages`, a list.")
    model = service.config.model(asked.get("model"), task.spec.agent)
    provider, streamed = service.config.providers[model.provider], asked.get("stream") is True
    options = asked["stream_options"] if isinstance(asked.get("stream_options"), dict) else {}
    counted = {"stream_options": options | {"include_usage": True}} if streamed else {}
    body = json.dumps(asked | {"model": model.name} | counted).encode()
    meter = Meter(model.name, sent_bytes=len(body))

    async def charge() -> None:
        if meter.charged:
            return
        meter.charged = True
        await upstream.aclose()
        used = dict(zip(("input_tokens", "output_tokens"), meter.tokens, strict=True))
        call = ModelCall(
            task_id=task.id,
            attempt=task.attempt_number,
            model=meter.model,
            estimated=not meter.reported,
            **used,
        )
        await service.resources.store.ledger.record(call)

    try:
        upstream = await request.app.state.providers.send(provider, body)
        if upstream.is_success and streamed and "json" not in upstream.headers.get("content-type", ""):
            events = _relay(upstream, meter, charge, wants_usage=bool(options.get("include_usage")))
            return Streamed(events, "text/event-stream", afterwards=charge)
        content = await chat.read_whole(upstream)
        if not upstream.is_success:
            return _providers_refusal(upstream, content, provider)
        if (answer := chat.as_object(content)) is None:
            raise ProviderError("did not answer with JSON")
    except ProviderError as error:
        return _refuse(502, f"The provider `{model.provider}` {error}.")
    meter.read(answer)
    await charge()
    return Response(content, media_type="application/json")


async def _relay(
    upstream: httpx.Response, meter: Meter, charge: Callable[[], Awaitable[None]], wants_usage: bool
) -> AsyncGenerator[bytes]:
    """The call is charged before the stream's end is sent, and also when either side drops it."""
    ending = b"data: [DONE]\n\n"  # some providers leave it out
    try:
        async for event, data in chat.read_events(upstream):
            if data is not None:
                meter.read(data)
            only_usage = data is not None and data.get("usage") and not data.get("choices")
            if event.split() != [b"data:", b"[DONE]"] and (wants_usage or not only_usage):
                yield event
    except ProviderError as error:
        ending = b"data: %s\n\n" % json.dumps(_error(502, f"The provider {error}.")).encode()
    await finish(charge())
    yield ending


def _providers_refusal(upstream: httpx.Response, content: bytes, provider: Provider) -> Response:
    if provider.api_key:  # some quote the key that they refuse
        content = content.replace(provider.api_key.encode(), b"***")
    status = upstream.status_code if upstream.is_error else 502
    answer = chat.as_object(content) or {}
    if not isinstance(answer.get("error"), dict):
        answer = _error(
            status, f"The provider answered {upstream.status_code}: {content[:500].decode(errors='replace')}"
        )
    if status == 429:
        answer["error"]["code"] = _CODES[429]
    headers = {"Retry-After": upstream.headers["retry-after"]} if "retry-after" in upstream.headers else None
    return Response(json.dumps(answer), status, headers, media_type="application/json")
