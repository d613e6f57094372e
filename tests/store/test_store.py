"""The store, on SQLite and on PostgreSQL."""

import asyncio
import contextlib

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from adapters.store.listing import Query
from adapters.store.schema import metadata
from adapters.store.store import open_store
from adapters.store.task_creation import IdempotencyKey
from domain.errors import BadInput, NotFound, Overloaded, Refusal
from domain.task.attempt import Failure
from domain.task.commands import Abandoned, Cleaned, Halt, Prepared, Reply, Retry
from domain.task.spec import Base
from domain.task.states import Stage, State
from tests.support.tasks import a_task


async def add(store, prompt="Do it", most_open=1000, once=None, **fields):
    return await store.tasks.create(a_task(**fields), prompt, most_open=most_open, once=once)


async def end(store, task):
    await store.tasks.record(
        task.id, Abandoned(attempt=1, stage=Stage.PREPARE, failure=Failure(reason="No"))
    )
    await store.tasks.record(task.id, Cleaned(attempt=1))


async def assigned(store):
    return (await store.listing.page(Query(1000, states=[State.ASSIGNED]))).tasks


async def take_mail(store):
    entries = await store.outbox.oldest()
    if entries:
        await store.outbox.remove(list(entries))
    return set(entries.values())


async def test_the_migrations_make_the_schema_that_the_code_uses(store):
    assert (
        await store.database.read(
            lambda link: compare_metadata(MigrationContext.configure(link), metadata)
        )
        == []
    )


async def test_a_store_from_a_newer_version_is_refused(store, location):
    await store.database.write(
        lambda link: link.execute(text("UPDATE alembic_version SET version_num = '999'")).close()
    )
    with pytest.raises(BadInput, match="newer Shiftboss"):
        await contextlib.AsyncExitStack().enter_async_context(open_store(location))


async def test_a_task_comes_back_whole_by_id_or_alias(store, other):
    task = await add(store, prompt="é'; --" * 500_000, id="org/repo#1", labels=["a", "a"])
    assert await other.tasks.get("org/repo#1") == await other.tasks.get(task.alias) == task
    assert await other.tasks.prompt(task) == "é'; --" * 500_000
    with pytest.raises(NotFound):
        await store.tasks.get("a\0b")


async def test_a_change_and_its_outbox_entry_are_written_together_or_not_at_all(store):
    task = await add(store)
    assert await take_mail(store) == {task.id}
    with pytest.raises(Refusal):
        await store.tasks.command(task.id, Retry(message="lost"))
    assert (await take_mail(store), await store.tasks.get(task.id)) == (set(), task)
    await store.tasks.command(task.id, Halt(verb="stop"))
    assert await take_mail(store) == {task.id}


async def test_a_command_with_a_key_is_applied_once_and_the_agent_gets_its_message(store):
    await store.tasks.set_slots("local", 1)
    task = await add(store)
    for _ in range(2):
        await store.tasks.record(task.id, Reply(message="hello"), key="signal-1")
    await store.tasks.admit(task.id, "run")
    prepared = Prepared(
        attempt=1, base=Base(commit="c", branch="main"), start_commit="c", token_hash="hash"
    )
    task = await store.tasks.record(task.id, prepared)
    assert (await store.tasks.briefing(task)).fresh == ("hello",)
    assert await store.tasks.with_token("hash") == task


async def test_racing_creations_make_one_task_for_a_key_and_keep_to_the_limit(store, other):
    made = await asyncio.gather(
        *(add(one, once=IdempotencyKey("key", "request")) for one in [store, other] * 5)
    )
    assert len({task.id for task in made}) == 1
    more = await asyncio.gather(
        *(add(one, most_open=4) for one in [store, other] * 5), return_exceptions=True
    )
    assert sum(isinstance(result, Overloaded) for result in more) == 7


async def test_racing_claims_never_take_more_slots_than_there_are(store, other):
    await store.tasks.set_slots("local", 3)
    tasks = [await add(store) for _ in range(12)]
    await asyncio.gather(
        *(one.tasks.admit(task.id, "run") for task in tasks for one in (store, other))
    )
    assert [(task.id, task.attempt_number) for task in await assigned(store)] == [
        (task.id, 1) for task in tasks[2::-1]
    ]


async def test_a_freed_slot_wakes_the_most_urgent_task(store):
    first = await add(store)
    await store.tasks.set_slots("local", 1)
    await add(store)
    urgent = await add(store, priority="high")
    stopped = await add(store, priority="urgent")
    await store.tasks.command(stopped.id, Halt(verb="stop"))
    await take_mail(store)
    await end(store, first)
    assert {task.id for task in await assigned(store)} == await take_mail(store) == {urgent.id}


async def test_fewer_slots_take_effect_as_attempts_end(store):
    tasks = [await add(store) for _ in range(6)]
    await store.tasks.set_slots("local", 3)
    await store.tasks.set_slots("local", 1)
    counts = []
    for task in tasks[:4]:
        await end(store, task)
        counts.append(len(await assigned(store)))
    assert counts == [2, 1, 1, 1]


async def test_an_ended_task_wakes_its_dependants(store):
    needed = await add(store, id="needed")
    dependant = await add(store, depends_on=[needed.alias, "needed"])
    assert (await store.tasks.admit(dependant.id, "run")).state is State.WAITING
    await take_mail(store)
    await store.tasks.command(needed.id, Halt(verb="abort"))
    assert dependant.id in await take_mail(store)
    assert "needed ended as aborted" in (await store.tasks.admit(dependant.id, "run")).error


async def test_a_waiter_hears_of_another_processes_change(store, other):
    task = await add(store)
    waiter = asyncio.create_task(store.tasks.until(task.id, lambda task: task.settled))
    await other.tasks.command(task.id, Reply(message="first"))
    await other.tasks.command(task.id, Halt(verb="stop"))
    assert (await waiter).state is State.STOPPED


async def test_a_process_is_alive_only_while_it_is_announced(store, other):
    async with store.presence.announced("worker", "one"):
        assert await other.presence.any_alive("worker")
    assert not await other.presence.any_alive("worker")
