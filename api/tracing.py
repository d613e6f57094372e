"""Records a tracing span for each HTTP request."""

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from adapters import tracing


def traced(app: ASGIApp) -> ASGIApp:
    """Wraps the app so that each request gets a span.

    The span has only the path and the status, because a query or a header can hold a key.
    """

    async def with_span(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await app(scope, receive, send)
        parent = Headers(scope=scope).get("traceparent")
        with tracing.span(scope["method"], parent) as span:

            async def send_and_record(message: Message) -> None:
                if span and message["type"] == "http.response.start":
                    route = getattr(scope.get("route"), "path", "")
                    span.update_name(f"{scope['method']} {route}".strip())
                    span.set_attributes(
                        {"url.path": scope["path"], "http.response.status_code": message["status"]}
                    )
                await send(message)

            await app(scope, receive, send_and_record)

    return with_span
