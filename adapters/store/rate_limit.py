"""Counts requests by the minute, in the store, so that all processes share one limit."""

import json
import math

from sqlalchemy import Connection, delete, insert, select

from adapters.store.schema import counters

_MINUTE = 60
_STARTED_AT = "minute_started_at"
_REQUESTS = "minute_requests"


def count_request(connection: Connection, name: str, limit: int, now: float) -> int:
    """Counts one request and returns 0, or returns the seconds to wait if the limit is reached.

    A minute starts with the first request after the last minute has ended.
    """
    labels = json.dumps([name])
    ours = (counters.c.name.in_((_STARTED_AT, _REQUESTS)), counters.c.labels == labels)
    stored = {row.name: row.value for row in connection.execute(select(counters).where(*ours))}
    started_at: float = stored.get(_STARTED_AT, now)
    requests: float = stored.get(_REQUESTS, 0)
    if abs(now - started_at) >= _MINUTE:  # a clock can be set back
        started_at = now
        requests = 0
    if requests >= limit:
        return min(_MINUTE, math.ceil(started_at + _MINUTE - now))

    connection.execute(delete(counters).where(*ours))
    for counter, value in ((_STARTED_AT, started_at), (_REQUESTS, requests + 1)):
        connection.execute(insert(counters), {"name": counter, "labels": labels, "value": value})
    return 0
