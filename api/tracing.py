"""A span for each request. It has the path and the status, since a query or a header can hold a key."""

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from adapters import tracing


def traced(app: ASGIApp) -> ASGIApp:
    async def with_span(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)
        with tracing.span(scope["method"], Headers(scope=scope).get("traceparent")) as span:

            async def noting(message: Message) -> None:
                if span and message["type"] == "http.response.start":
                    span.update_name(
                        f"{scope['method']} {getattr(scope.get('route'), 'path', '')}".strip()
                    )
                    span.set_attributes(
                        {"url.path": scope["path"], "http.response.status_code": message["status"]}
                    )
                await send(message)

            await app(scope, receive, noting)

    return with_span
