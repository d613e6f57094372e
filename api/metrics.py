"""Renders the metrics in Prometheus's format.

They are read from the store, so every process reports the same figures, and a restart resets none.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from typing import get_args

from fastapi import Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from adapters.store import counters
from adapters.store.counters import SECONDS_BUCKETS, Counts, Values
from adapters.store.presence import Presence, Role
from api.app_state import Service
from domain.llm.usage import Usage


class _Collector:
    """Metrics that have already been read, in the form that `generate_latest` takes."""

    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


async def metrics_response(service: Service) -> Response:
    """Reads every metric, and returns them as a response for Prometheus."""
    store = service.store
    counts, gauges = await store.database.read(
        lambda connection: (counters.read(connection), counters.read_gauges(connection))
    )
    usage_by_model = await store.ledger.report("model", date.min)
    free_bytes = service.worker.free_bytes
    families = [
        *_task_metrics(counts, gauges),
        *_spend_metrics(usage_by_model),
        _gauge("shiftboss_disk_free_bytes", "In the data folder", (), {(): free_bytes}),
        await _process_metric(store.presence),
        *_invocation_metrics(counts, list(service.config.invocable)),
    ]
    return Response(generate_latest(_Collector(families)), media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _task_metrics(counts: Counts, gauges: Counts) -> Iterator[Metric]:
    yield _gauge(
        "shiftboss_tasks",
        "Tasks in each state. `queued` is the depth of the queue",
        ("state",),
        gauges["tasks"],
    )
    yield _gauge("shiftboss_slots", "Slots on each host", ("host", "state"), gauges["slots"])
    yield _gauge(
        "shiftboss_queue_oldest_seconds",
        "How long the oldest queued task has waited",
        (),
        gauges["oldest"],
    )
    yield _histogram(
        "shiftboss_queue_wait_seconds",
        "How long attempts waited for a slot",
        "mode",
        counts,
        "queue_seconds",
    )
    verdicts = counts.get("verdicts", {})
    yield _counter("shiftboss_verdicts", "Receipts", ("agent", "verdict"), verdicts)


def _spend_metrics(usage_by_model: dict[str, Usage]) -> Iterator[Metric]:
    costs: Values = {}
    tokens: Values = {}
    for model, usage in usage_by_model.items():
        if usage.cost_usd is not None:
            costs[(model,)] = usage.cost_usd
        tokens[model, "input"] = usage.input_tokens
        tokens[model, "output"] = usage.output_tokens
    yield _counter("shiftboss_spend_usd", "For models with a known price", ("model",), costs)
    yield _counter("shiftboss_tokens", "Through the gateway", ("model", "type"), tokens)


async def _process_metric(presence: Presence) -> Metric:
    alive: Values = {}
    for role in get_args(Role):
        processes = await presence.known(role)
        alive[(role,)] = sum(process.alive for process in processes)
    return _gauge("shiftboss_processes", "That are alive", ("role",), alive)


def _invocation_metrics(counts: Counts, agents: Sequence[str]) -> Iterator[Metric]:
    ended = _zeros(agents, ("completed", "failed")) | counts.get("invocations", {})
    tokens = _zeros(agents, ("input", "output")) | counts.get("tokens", {})
    tool_calls = counts.get("tool_calls", {})
    yield _counter(
        "agentspec_invocations", "Invocations that have ended", ("agent", "status"), ended
    )
    yield _histogram(
        "agentspec_invocation_duration_seconds",
        "How long they took",
        "agent",
        counts,
        "invocation_seconds",
    )
    yield _counter("agentspec_tokens", "Their tokens", ("agent", "type"), tokens)
    yield _counter(
        "agentspec_tool_calls", "Their tool calls", ("agent", "tool", "status"), tool_calls
    )


def _zeros(agents: Sequence[str], kinds: Sequence[str]) -> Values:
    """Returns a zero for each agent and kind, so that an unused agent has its series too."""
    return dict.fromkeys(itertools.product(agents, kinds), 0.0)


def _counter(name: str, help_text: str, labels: Sequence[str], values: Values) -> Metric:
    return _with_values(CounterMetricFamily(name, help_text, labels=labels), values)


def _gauge(name: str, help_text: str, labels: Sequence[str], values: Values) -> Metric:
    return _with_values(GaugeMetricFamily(name, help_text, labels=labels), values)


def _with_values(family: CounterMetricFamily | GaugeMetricFamily, values: Values) -> Metric:
    for label_values, value in sorted(values.items()):
        family.add_metric(label_values, value)
    return family


def _histogram(name: str, help_text: str, label: str, counts: Counts, stored_as: str) -> Metric:
    """Builds a histogram from the stored counts. Prometheus wants its buckets to be cumulative."""
    family = HistogramMetricFamily(name, help_text, labels=[label])
    buckets = counts.get(f"{stored_as}_bucket", {})
    sums = counts.get(f"{stored_as}_sum", {})
    for label_values, total in sorted(sums.items()):
        per_bucket = [buckets.get((*label_values, bound), 0) for bound in SECONDS_BUCKETS]
        cumulative = zip(SECONDS_BUCKETS, itertools.accumulate(per_bucket), strict=True)
        family.add_metric(label_values, list(cumulative), total)
    return family
