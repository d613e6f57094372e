"""Members' claims, on SQLite and on PostgreSQL."""

import asyncio
import secrets

from adapters.store.fleet import ClaimRequest
from domain.fleet import Member
from tests.store.test_store import add
from tests.support.tasks import NOW


async def register(store, name, slots, *capabilities):
    facts = {"kind": "shell", "hostname": "far", "registered_at": NOW, "seen_at": NOW}
    await store.fleet.register(
        Member(id=name, capabilities=capabilities, max_concurrency=slots, **facts), name
    )


async def test_racing_dequeues_keep_to_priority_capabilities_and_each_members_limit(store, other):
    await register(store, "coder", 3, "code:rust")
    await register(store, "writer", 2, "docs")
    tasks = {
        need: [
            (await add(store, mode="http_pull", labels=[f"agent:{need}"], priority=rank)).id
            for rank in range(5)
        ]
        for need in ("code", "docs", "other")
    }
    asks = [
        (one, ClaimRequest(name, lambda _: secrets.token_hex()))
        for one in (store, other)
        for name in ("coder", "writer")
    ]
    taken = await asyncio.gather(*(one.fleet.dequeue(ask) for one, ask in asks * 4))
    assert sorted((task.attempt.claimant.member, task.id) for task in taken if task) == sorted(
        [
            *(("coder", name) for name in tasks["code"][2:]),
            *(("writer", name) for name in tasks["docs"][3:]),
        ]
    )
