"""Records OpenTelemetry traces. OpenTelemetry is imported only once tracing is turned on."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from temporalio.client import Interceptor

from domain.errors import BadInput

if TYPE_CHECKING:
    from opentelemetry.trace import Span, Tracer

_tracer: "Tracer | None" = None


@contextlib.contextmanager
def exporting(endpoint: str | None) -> Iterator[None]:
    """Turns tracing on if there is an endpoint, and flushes the spans when the block ends."""
    global _tracer
    if not endpoint:
        yield
        return
    try:
        from adapters.otlp import provider_for
    except ImportError:
        advice = "In Shiftboss's checkout: uv tool install '.[otel]'"
        raise BadInput(f"`orchestrator.otlp_endpoint` needs OpenTelemetry. {advice}") from None
    provider = provider_for(endpoint)
    _tracer = provider.get_tracer("shiftboss")
    try:
        yield
    finally:
        provider.shutdown()


def interceptors() -> list[Interceptor]:
    """Returns the interceptors that carry a trace into workflows and activities."""
    if not _tracer:
        return []
    from temporalio.contrib.opentelemetry import TracingInterceptor

    return [TracingInterceptor(_tracer)]


def current() -> str | None:
    """Returns the current span as a `traceparent` header, which can be stored."""
    carrier: dict[str, str] = {}
    if _tracer:
        from opentelemetry.propagate import inject

        inject(carrier)
    return carrier.get("traceparent")


@contextlib.contextmanager
def span(name: str, parent: str | None) -> Iterator["Span | None"]:
    """Records the block as a span below the `traceparent` given. Yields None if tracing is off."""
    if not _tracer:
        yield None
        return
    from opentelemetry.propagate import extract

    context = extract({"traceparent": parent or ""})
    with _tracer.start_as_current_span(name, context, record_exception=False) as started:
        yield started
