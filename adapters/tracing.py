"""OpenTelemetry traces. Until they are turned on, nothing here costs an import."""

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
    """These carry a trace through the engine, into workflows and activities."""
    if not _tracer:
        return []
    from temporalio.contrib.opentelemetry import TracingInterceptor

    return [TracingInterceptor(_tracer)]


def current() -> str | None:
    """As a `traceparent` header, which can be stored."""
    carrier: dict[str, str] = {}
    if _tracer:
        from opentelemetry.propagate import inject

        inject(carrier)
    return carrier.get("traceparent")


@contextlib.contextmanager
def span(name: str, parent: str | None) -> Iterator["Span | None"]:
    if not _tracer:
        yield None
        return
    from opentelemetry.propagate import extract

    with _tracer.start_as_current_span(
        name, extract({"traceparent": parent or ""}), record_exception=False
    ) as one:
        yield one
