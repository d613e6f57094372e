"""Sends spans to a collector, without the text of any error: that could quote a secret, and the log has it."""

from collections.abc import Sequence

from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import ReadableSpan, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExportResult
from opentelemetry.trace import Status

_KEPT = (
    "name",
    "context",
    "parent",
    "resource",
    "attributes",
    "links",
    "kind",
    "start_time",
    "end_time",
)


class _Discreet(OTLPSpanExporter):
    def export(self, spans: Sequence[ReadableSpan]) -> SpanExportResult:
        return super().export([_without_errors(span) for span in spans])


def provider_for(endpoint: str) -> TracerProvider:
    provider = TracerProvider(resource=Resource.create({"service.name": "shiftboss"}))
    provider.add_span_processor(BatchSpanProcessor(_Discreet(f"{endpoint.rstrip('/')}/v1/traces")))
    return provider


def _without_errors(span: ReadableSpan) -> ReadableSpan:
    return ReadableSpan(
        **{name: getattr(span, name) for name in _KEPT}, status=Status(span.status.status_code)
    )
