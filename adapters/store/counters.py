"""Counts that outlive a process, and that all processes share."""

import json
import time

from sqlalchemy import Connection, bindparam, func, insert, select, update

from adapters.store.schema import counters, slots, tally, tasks
from domain.task.model import State, Task

SECONDS_BUCKETS = (
    "0.1",
    "0.5",
    "1",
    "2.5",
    "5",
    "10",
    "30",
    "60",
    "120",
    "300",
    "900",
    "3600",
    "+Inf",
)

Values = dict[tuple[str, ...], float]  # by labels
Counts = dict[str, Values]  # by name

_THAT = (counters.c.name == bindparam("counter"), counters.c.labels == bindparam("of"))
_ADD = update(counters).where(*_THAT).values(value=counters.c.value + bindparam("amount"))
_READ, _INSERT = select(counters.c.value).where(*_THAT), insert(counters)


def add(connection: Connection, name: str, *labels: str, amount: float = 1) -> None:
    if not connection.execute(
        _ADD, {"counter": name, "of": json.dumps(labels), "amount": amount}
    ).rowcount:
        connection.execute(_INSERT, {"name": name, "labels": json.dumps(labels), "value": amount})


def observe(connection: Connection, name: str, seconds: float, *labels: str) -> None:
    """Counts it in its own bucket only. A reader sums them up."""
    add(
        connection,
        f"{name}_bucket",
        *labels,
        next(bound for bound in SECONDS_BUCKETS if seconds <= float(bound)),
    )
    add(connection, f"{name}_sum", *labels, amount=seconds)


def take_request(connection: Connection, agent: str, per_second: float, burst: int) -> bool:
    """The stored value is the moment by which the requests so far will have been paid off."""
    known, now = (
        connection.scalar(_READ, {"counter": "allowance", "of": json.dumps([agent])}) or 0,
        time.time(),
    )
    paid_off = max(known, now) + 1 / per_second
    if allowed := paid_off - now <= (burst + 0.001) / per_second:
        add(connection, "allowance", agent, amount=paid_off - known)
    return allowed


def read(connection: Connection) -> Counts:
    found: Counts = {}
    for name, labels, value in connection.execute(select(counters)):
        found.setdefault(name, {})[tuple(json.loads(labels))] = value
    return found


def standing(connection: Connection) -> Counts:
    """What is so now, as against what has happened."""
    states = {row.state: row.tasks for row in connection.execute(select(tally))}
    by_host = select(slots.c.host, func.count(), func.count(slots.c.task_id)).group_by(slots.c.host)
    used: Values = {}
    for host, there, busy in connection.execute(by_host):
        used |= {(host, "busy"): busy, (host, "free"): there - busy}
    first = connection.scalar(
        select(tasks.c.document).filter_by(state=State.QUEUED).order_by(tasks.c.seq).limit(1)
    )
    waited = time.time() - Task.model_validate_json(first).updated_at.timestamp() if first else 0
    return {
        "tasks": {(state.value,): states.get(state, 0) for state in State},
        "slots": used,
        "oldest": {(): waited},
    }
