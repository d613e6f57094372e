"""The count of requests in a minute, on SQLite and on PostgreSQL."""

import asyncio
from functools import partial

from adapters.store.rate_limit import count_request


async def request_at(store, now, limit=2):
    return await store.database.write(partial(count_request, name="queue", limit=limit, now=now))


async def test_a_refusal_gives_the_rest_of_the_minute_and_does_not_prolong_it(store):
    moments = (1000, 1010, 1020, 1059.5, 1060, 1061, 1062)
    waits = [await request_at(store, now) for now in moments]
    assert waits == [0, 0, 40, 1, 0, 0, 58]


async def test_processes_share_one_limit(store, other):
    waits = await asyncio.gather(*(request_at(one, 1000, limit=5) for one in (store, other) * 6))
    assert waits.count(0) == 5


async def test_a_clock_that_is_set_back_locks_nobody_out(store):
    waits = [await request_at(store, now, limit=1) for now in (5000, 4998, 1000)]
    assert waits == [0, 60, 0]
