"""Reservations and charges, on SQLite and on PostgreSQL."""

import asyncio
import contextlib
import io
import secrets
import time
from datetime import date

import pytest
from sqlalchemy import insert, text, update
from sqlalchemy.exc import IntegrityError

from adapters.store import direct, dump
from adapters.store.connect import connect
from adapters.store.ledger import Reviewer
from adapters.store.migrate import migrate
from adapters.store.running_totals import Visible
from adapters.store.schema import model_calls
from adapters.store.store import open_store
from domain.access.keys import Key
from domain.errors import Unauthorized
from domain.llm.budget import CallEstimate, Cap, NoPrice
from domain.llm.usage import Tokens, Usage
from domain.receipts.receipt import Change
from domain.task.attempt import Failure
from domain.task.commands import Cleaned, Collected, Prepared, TurnEnded
from domain.task.spec import Base
from domain.task.states import State
from tests.support.fixed_day import NOW, StoppedClock
from tests.support.tasks import a_task

# This call costs $1 at most.
ASK = CallEstimate(
    input_tokens=10, max_output=90, least_output=90, input_usd=0.1, usd_per_output_token=0.01
)


TODAY = str(NOW.date())
SHARED = [Cap(scope=scope, unit="usd", size=100) for scope in ("monthly", "daily")]


async def give_key(store, daily_usd):
    key = Key(name="ann", role="developer", daily_usd=daily_usd)
    await store.keys.add(key, secrets.token_hex(), "admin")


async def execute(store, statement, *values):
    await store.database.write(lambda link: link.execute(statement, *values).close())


async def spent(store, owner="ann"):
    return [(cap.spent, cap.reserved) for cap in await store.ledger.standing(None, SHARED, owner)]


def a_call(**columns):
    """Returns a finished call as the first release writes it, with no owner."""
    tokens = {"input_tokens": 10, "output_tokens": 1, "estimated": False, "cost_usd": 0.1}
    return {"attempt": 0, "at": 0, "model": "m", "day": TODAY, "repo": "/repo"} | tokens | columns


@pytest.fixture
def fixed_day(monkeypatch):
    monkeypatch.setattr("adapters.store.ledger.datetime", StoppedClock)


@pytest.fixture
async def task(store):
    draft = a_task()
    draft = draft.but(spec=draft.spec.but(owner="ann"))
    task = await store.tasks.create(draft, "Do it", most_open=9)
    await store.tasks.set_slots("local", 1)
    prepared = Prepared(
        attempt=1, base=Base(commit="c", branch="main"), start_commit="c", token_hash="hash"
    )
    return await store.tasks.record(task.id, prepared)


@pytest.mark.parametrize("scope", ["task", "daily", "monthly", "key"])
async def test_racing_calls_from_two_processes_never_pass_a_cap(
    store, other, task, scope, fixed_day
):
    await give_key(store, 3 if scope == "key" else None)
    caps = [] if scope == "key" else [Cap(scope=scope, unit="usd", size=3)]

    async def call(ledger):
        result = await ledger.reserve(task, "m", ASK, True, caps)
        if not isinstance(result, Failure):
            ledger.settle(result, "m", Tokens(input=10, output=40, cached=2), 0.5, estimated=False)
            await ledger.flush()
        return isinstance(result, Failure)

    assert sum(await asyncio.gather(*(call(one.ledger) for one in [store, other] * 10))) == 15
    expected = Usage(calls=5, input_tokens=50, cached_tokens=10, output_tokens=200, cost_usd=2.5)
    assert await store.ledger.totals([task.id]) == {task.id: expected}
    assert await other.ledger.report("repo", date(2000, 1, 1)) == {"/repo": expected}


async def test_a_dead_processes_reservation_runs_out_and_its_input_is_charged(store, task):
    cap = Cap(scope="task", unit="usd", size=1.5)
    await store.ledger.reserve(task, "m", ASK, True, [cap])
    assert (await store.ledger.standing(task, [cap]))[0].reserved == pytest.approx(1)
    await store.database.write(
        lambda link: link.execute(update(model_calls).values(lease_until=time.time())).close()
    )
    assert await store.ledger.standing(task, [cap]) == [cap.but(spent=0.1, reserved=0)]


async def test_one_call_with_no_price_makes_the_cost_unknown(store, task):
    for cost in (1.0, None):
        call = await store.ledger.reserve(task, "m", ASK, cost is not None, [])
        store.ledger.settle(call, "m", Tokens(input=2**31), cost, estimated=False)
    assert (await store.ledger.totals([task.id]))[task.id] == Usage(
        calls=2, input_tokens=2**32, cost_usd=None
    )


async def test_an_attempt_that_has_ended_cannot_spend(store, task):
    await store.tasks.record(task.id, TurnEnded(attempt=1, turn=1))
    with pytest.raises(Unauthorized):
        await store.ledger.reserve(task, "m", ASK, True, [])


async def test_a_reviewer_spends_the_tasks_budget_and_only_in_the_verify_stage(store, task):
    reviewer = Reviewer(task, "reviewer")
    caps = [Cap(scope="task", unit="usd", size=2)]
    with pytest.raises(Unauthorized):
        await store.ledger.reserve(reviewer, "m", ASK, True, caps)

    async def spend(payer):
        call = await store.ledger.reserve(payer, "m", ASK, True, caps)
        store.ledger.settle(call, "m", Tokens(input=10, output=90), 1, estimated=False)
        await store.ledger.flush()

    await give_key(store, 50)
    await spend(task)
    await store.tasks.record(task.id, TurnEnded(attempt=1, turn=1))
    change = Change(commit="d", base_commit="c")
    await store.tasks.record(task.id, Collected(attempt=1, change=change))
    await spend(reviewer)

    assert isinstance(await store.ledger.reserve(reviewer, "m", ASK, True, caps), Failure)
    assert (await store.ledger.totals([task.id]))[task.id].cost_usd == 2
    assert set(await store.ledger.report("agent", date(2000, 1, 1))) == {"shell", "reviewer"}
    assert (await store.ledger.report("owner", date(2000, 1, 1)))["ann"].cost_usd == 2


@pytest.mark.parametrize(("new_usd", "waits"), [(1.5, True), (5, False), (None, False)])
async def test_a_names_budget_outlives_its_key_and_only_a_larger_one_ends_a_wait(
    store, task, fixed_day, new_usd, waits
):
    await give_key(store, 1.5)
    await execute(store, insert(model_calls), a_call(task_id=task.id, cost_usd=1))
    await execute(store, insert(model_calls), a_call(cost_usd=20))
    await store.keys.revoke("ann", "admin")
    with pytest.raises(NoPrice, match="`ann`"):
        await store.ledger.reserve(task, "m", ASK, False, [])
    failure = await store.ledger.reserve(task, "m", ASK, True, [])
    assert "daily budget of `ann`" in failure.reason

    # The key is replaced while the refused attempt is still ending.
    await store.tasks.record(task.id, TurnEnded(attempt=1, turn=1, failure=failure))
    await give_key(store, new_usd)
    change = Change(commit="d", base_commit="c")
    await store.tasks.record(task.id, Collected(attempt=1, change=change))
    ended = await store.tasks.record(task.id, Cleaned(attempt=1))
    assert (ended.state is State.WAITING) == waits
    assert await spent(store) == [(21, 0), (21, 0)] + [(1, 0)] * bool(new_usd)


async def test_the_totals_follow_a_call_whose_lease_runs_out_before_it_is_settled(
    store, task, fixed_day
):
    await give_key(store, 50)
    late, refused = [await store.ledger.reserve(task, "asked", ASK, True, []) for _ in range(2)]
    assert await spent(store) == [(0, 2)] * 3
    assert await store.ledger.report("model", date.min) == {}

    await execute(store, update(model_calls).values(lease_until=1))
    assert await spent(store) == [(0.2, 0)] * 3

    answered = secrets.token_hex(5000)  # longer than PostgreSQL can index
    store.ledger.settle(late, answered, Tokens(input=7, output=3), 0.3, estimated=False)
    store.ledger.release(refused)
    assert await spent(store) == [(0.3, 0)] * 3
    assert await store.ledger.report("model", date.min) == {
        answered: Usage(calls=1, input_tokens=7, output_tokens=3, cost_usd=0.3)
    }


async def test_a_limited_key_sees_its_repos_and_its_own_invocations(store):
    places = [("bob", "/repo"), ("ann", ""), ("bob", ""), ("ann", "/other")]
    await execute(store, insert(model_calls), [a_call(owner=by, repo=repo) for by, repo in places])
    report = await store.ledger.report("owner", date.min, visible=Visible(("/repo",), "ann"))
    assert {owner: used.calls for owner, used in report.items()} == {"ann": 1, "bob": 1}


async def test_the_totals_are_counted_in_a_migration_and_again_in_a_restore(
    location, fixed_day, postgres, tmp_path
):
    # The backup goes into the other kind of database.
    empty = tmp_path / "restored.db" if isinstance(location, str) else postgres.new_database()
    days = [TODAY, TODAY, TODAY, "2100-03-01", "2100-02-28"]
    old_insert = text(
        f"INSERT INTO model_calls ({', '.join(a_call())}) VALUES (:{', :'.join(a_call())})"
    )
    async with contextlib.aclosing(connect(location)) as database:
        await database.write(lambda link: migrate(link, "9"))
        await database.write(lambda link: link.execute(old_insert, [a_call(day=d) for d in days]))

    async def check(store):
        assert await spent(store) == [(0.4, 0), (0.3, 0)]
        assert await store.ledger.report("owner", date.min) == {
            "admin": Usage(calls=5, input_tokens=50, output_tokens=5, cost_usd=0.5)
        }

    backup = io.BytesIO()
    async with open_store(location) as store:
        await check(store)
        await store.database.read(lambda link: dump.dump(link, backup))
    backup.seek(0)
    async with contextlib.aclosing(connect(empty)) as database:
        await database.write(lambda link: dump.load(link, backup, lambda row: row))
    async with open_store(empty) as store:
        await check(store)


async def test_a_direct_statement_fails_as_any_other_does_and_is_rolled_back(store):
    add_call = insert(model_calls).returning(model_calls.c.id)

    def add_twice(connection):
        call_id = direct.scalar(connection, add_call, a_call())
        direct.scalar(connection, add_call, a_call(id=call_id))

    with pytest.raises(IntegrityError):
        await store.database.write(add_twice)
    assert await store.ledger.report("model", date(2000, 1, 1)) == {}
