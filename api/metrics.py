"""Metrics in Prometheus's format. They are read from the store, so every process gives the same, and none resets."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

from fastapi import Response
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily, Metric

from adapters.store import counters
from adapters.store.counters import SECONDS_BUCKETS, Counts
from api.service import Service


class _Collected:
    def __init__(self, families: Iterable[Metric]) -> None:
        self.families = families

    def collect(self) -> Iterable[Metric]:
        return self.families


async def exposition(service: Service) -> Response:
    counts = await service.resources.store.database.read(counters.read)
    families = _of_invocations(counts, list(service.config.invocable))
    return Response(generate_latest(_Collected(families)), media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _of_invocations(counts: Counts, agents: Sequence[str]) -> Iterator[Metric]:
    ends = dict.fromkeys(itertools.product(agents, ("completed", "failed")), 0.0) | counts.get("invocations", {})
    tokens = dict.fromkeys(itertools.product(agents, ("input", "output")), 0.0) | counts.get("tokens", {})
    yield _counter("agentspec_invocations", "Invocations that have ended", ("agent", "status"), ends)
    yield _histogram(
        "agentspec_invocation_duration_seconds", "How long they took", "agent", counts, "invocation_seconds"
    )
    yield _counter("agentspec_tokens", "Their tokens", ("agent", "type"), tokens)
    yield _counter(
        "agentspec_tool_calls", "Their tool calls", ("agent", "tool", "status"), counts.get("tool_calls", {})
    )


def _counter(name: str, meaning: str, labels: Sequence[str], values: dict[tuple[str, ...], float]) -> Metric:
    family = CounterMetricFamily(name, meaning, labels=labels)
    for of, value in sorted(values.items()):
        family.add_metric(of, value)
    return family


def _histogram(name: str, meaning: str, label: str, counts: Counts, stored: str) -> Metric:
    family, buckets = HistogramMetricFamily(name, meaning, labels=[label]), counts.get(f"{stored}_bucket", {})
    for of, total in sorted(counts.get(f"{stored}_sum", {}).items()):
        so_far = itertools.accumulate(buckets.get((*of, bound), 0) for bound in SECONDS_BUCKETS)
        family.add_metric(of, list(zip(SECONDS_BUCKETS, so_far, strict=True)), total)
    return family
