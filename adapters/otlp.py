"""Sends spans to an OpenTelemetry collector, without the text of any error.

An error's text could quote a secret, and the server's log has the text anyway.
"""

from collections.abc import Sequence

from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import ReadableSpan, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExportResult
from opentelemetry.trace import Status

_EXPORTED_FIELDS = (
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


class _RedactingExporter(OTLPSpanExporter):
    """An exporter that drops each span's events and status message."""

    def export(self, spans: Sequence[ReadableSpan]) -> SpanExportResult:
        return super().export([_without_errors(span) for span in spans])


def provider_for(endpoint: str) -> TracerProvider:
    """Returns a tracer provider that exports to the collector at this endpoint."""
    provider = TracerProvider(resource=Resource.create({"service.name": "shiftboss"}))
    exporter = _RedactingExporter(f"{endpoint.rstrip('/')}/v1/traces")
    provider.add_span_processor(BatchSpanProcessor(exporter))
    return provider


def _without_errors(span: ReadableSpan) -> ReadableSpan:
    return ReadableSpan(
        **{name: getattr(span, name) for name in _EXPORTED_FIELDS},
        status=Status(span.status.status_code),
    )
