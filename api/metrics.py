"""Metrics in Prometheus's format. They are read from the store, so every process gives the same, and none resets."""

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
from adapters.store.presence import Role
from api.service import Service
from domain.llm.usage import Usage


class _Collected:
    def __init__(self, families: Iterable[Metric]) -> None:
        self.families = families

    def collect(self) -> Iterable[Metric]:
        return self.families


async def exposition(service: Service) -> Response:
    store = service.resources.store
    counts, standing = await store.database.read(
        lambda link: (counters.read(link), counters.standing(link))
    )
    families = [
        *_of_tasks(counts, standing),
        *_of_spend(await store.ledger.report("model", date.min)),
        _gauge(
            "shiftboss_disk_free_bytes",
            "In the data folder",
            (),
            {(): service.resources.free_bytes},
        ),
        _gauge(
            "shiftboss_processes",
            "That are alive",
            ("role",),
            {
                (role,): sum(one.alive for one in await store.presence.known(role))
                for role in get_args(Role)
            },
        ),
        *_of_invocations(counts, list(service.config.invocable)),
    ]
    return Response(generate_latest(_Collected(families)), media_type=CONTENT_TYPE_PLAIN_0_0_4)


def _of_tasks(counts: Counts, standing: Counts) -> Iterator[Metric]:
    yield _gauge(
        "shiftboss_tasks",
        "Tasks in each state. `queued` is the depth of the queue",
        ("state",),
        standing["tasks"],
    )
    yield _gauge("shiftboss_slots", "Slots on each host", ("host", "state"), standing["slots"])
    yield _gauge(
        "shiftboss_queue_oldest_seconds",
        "How long the oldest queued task has waited",
        (),
        standing["oldest"],
    )
    yield _histogram(
        "shiftboss_queue_wait_seconds",
        "How long attempts waited for a slot",
        "mode",
        counts,
        "queue_seconds",
    )
    yield _counter(
        "shiftboss_verdicts", "Receipts", ("agent", "verdict"), counts.get("verdicts", {})
    )


def _of_spend(by_model: dict[str, Usage]) -> Iterator[Metric]:
    costs: Values = {
        (model,): used.cost_usd for model, used in by_model.items() if used.cost_usd is not None
    }
    tokens: Values = {
        (model, kind): getattr(used, f"{kind}_tokens")
        for model, used in by_model.items()
        for kind in ("input", "output")
    }
    yield _counter("shiftboss_spend_usd", "For models with a known price", ("model",), costs)
    yield _counter("shiftboss_tokens", "Through the gateway", ("model", "type"), tokens)


def _of_invocations(counts: Counts, agents: Sequence[str]) -> Iterator[Metric]:
    ends = dict.fromkeys(itertools.product(agents, ("completed", "failed")), 0.0) | counts.get(
        "invocations", {}
    )
    tokens = dict.fromkeys(itertools.product(agents, ("input", "output")), 0.0) | counts.get(
        "tokens", {}
    )
    yield _counter(
        "agentspec_invocations", "Invocations that have ended", ("agent", "status"), ends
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
        "agentspec_tool_calls",
        "Their tool calls",
        ("agent", "tool", "status"),
        counts.get("tool_calls", {}),
    )


def _counter(name: str, meaning: str, labels: Sequence[str], values: Values) -> Metric:
    return _filled(CounterMetricFamily(name, meaning, labels=labels), values)


def _gauge(name: str, meaning: str, labels: Sequence[str], values: Values) -> Metric:
    return _filled(GaugeMetricFamily(name, meaning, labels=labels), values)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, values: Values) -> Metric:
    for of, value in sorted(values.items()):
        family.add_metric(of, value)
    return family


def _histogram(name: str, meaning: str, label: str, counts: Counts, stored: str) -> Metric:
    family, buckets = (
        HistogramMetricFamily(name, meaning, labels=[label]),
        counts.get(f"{stored}_bucket", {}),
    )
    for of, total in sorted(counts.get(f"{stored}_sum", {}).items()):
        so_far = itertools.accumulate(buckets.get((*of, bound), 0) for bound in SECONDS_BUCKETS)
        family.add_metric(of, list(zip(SECONDS_BUCKETS, so_far, strict=True)), total)
    return family
