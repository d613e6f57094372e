"""Each change writes signals that are addressed to the right workflows."""

import time

import pytest
from sqlalchemy import insert, text, update

from adapters.store import schema
from adapters.store.connect import connect
from adapters.store.migrate import migrate
from adapters.store.store import open_store
from domain.config import PipelineStep
from domain.pipelines.run import ROOM, Run, StepRun, label_for
from domain.receipts.receipt import Receipt, Verdict
from domain.task import commands as c
from domain.task.states import State
from tests.support.tasks import a_task

RECEIPT = Receipt(
    commit="a" * 40, files=("a",), verdict=Verdict.VERIFIED, summary="", base_commit=""
)
SCRIPT = PipelineStep(agent="shell", prompt="true")


async def add(store, state=State.QUEUED, changes=(), **fields):
    task = a_task(id="it", **fields).but(state=state, **dict(changes))
    task = await store.tasks.create(task, "Do it", most_open=10)
    await taken(store)
    return task


async def taken(store):
    """Empties the outbox, and returns each entry's address, name and whether it starts."""
    entries = await store.outbox.due()
    if entries:
        await store.outbox.remove([entry.id for entry in entries])
    return [(one.signal.workflow_id, one.signal.name, one.signal.starts) for one in entries]


async def test_a_verb_names_its_sender_and_starts_no_workflow_of_an_ended_task(store):
    await add(store, State.COMPLETED, {"receipt": RECEIPT})
    await store.tasks.command("it", c.Merge(), by="ann")
    assert {entry.signal.argument.by for entry in await store.outbox.due()} == {"ann"}
    assert await taken(store) == [("merge/it", "merge", True), ("task/it", "merge", False)]

    await store.tasks.command("it", c.Halt(verb="stop"))
    assert await taken(store) == [("task/it", "stop", False), ("merge/it", "stop", False)]
    await store.tasks.command("it", c.Retry())
    assert await taken(store) == [("task/it", "retry", True)]


async def test_a_wake_for_the_task_does_not_go_to_its_merge(store):
    await add(store, State.IN_REVIEW, {"receipt": RECEIPT, "merging": RECEIPT.commit})
    await store.tasks.wake(["it"])
    assert await taken(store) == [("task/it", "wake", True)]


async def test_a_verb_from_the_workflow_starts_the_merge_and_is_not_sent_back(store):
    await add(store, State.IN_REVIEW, {"receipt": RECEIPT})
    await store.tasks.record("it", c.Merge(), key="signal")
    assert await taken(store) == [("merge/it", "merge", True)]


async def test_only_one_process_can_claim_an_entry_and_a_postponed_one_is_passed_over(store, other):
    await add(store)
    await store.tasks.wake_workflows(["task/one", "task/two"])
    first, second = await store.outbox.due()
    assert await store.outbox.claim([first.id], 600) == {first.id}
    assert (await other.outbox.claim([first.id], 600), await other.outbox.due()) == (
        set(),
        [second],
    )
    await store.outbox.postpone([first.id], 0, tries=3)
    assert await other.outbox.due() == [first._replace(tries=3), second]


async def test_what_the_first_release_left_in_its_outbox_is_addressed(store):
    await add(store, State.COMPLETED, {"errand": "verify"})
    rows = [{"task_id": "it", "for_forge": for_forge} for for_forge in (False, False, True)]
    await store.database.write(lambda link: link.execute(insert(schema.outbox), rows).close())
    for _ in range(2):
        await store.outbox.adopt_released_entries()
    assert await taken(store) == [("errand/it", "wake", True), ("forge/it", "wake", True)]


async def test_the_migration_finds_the_operations_that_were_under_way(location):
    tasks = [
        a_task(id="merging").but(merging="a" * 40),
        a_task(id="restored").but(errand="verify"),
        a_task(id="idle", title='"merging":"no"'),
    ]
    add_row = text(
        "INSERT INTO tasks (id, alias, state, rank, agent, document) "
        "VALUES (:id, :id, 'completed', 0, '', :document)"
    )

    def fill(link):
        migrate(link, "8")
        for task in tasks:
            document = task.model_dump_json(indent=1 if task.id == "restored" else None)
            link.execute(add_row, {"id": task.id, "document": document})

    database = connect(location)
    await database.write(fill)
    await database.aclose()
    async with open_store(location) as store:
        assert {task.id for task in await store.tasks.busy()} == {"merging", "restored"}


async def test_the_end_of_a_task_is_offered_to_the_waiting_runs_one_by_one(store):
    step = StepRun(settings=SCRIPT)
    _, first, second = [
        await store.runs.create(Run(pipeline="a", steps={"a": step.waiting(waiting_for)}), {})
        for waiting_for in (None, ROOM, ROOM)
    ]
    await add(store)
    await store.tasks.record("it", c.Halt(verb="stop"))
    assert await taken(store) == [(f"pipeline/{first.id}", "wake", False)]
    await store.runs.change(first.id, lambda _, run: run.with_step("a", step))
    assert await taken(store) == [(f"pipeline/{second.id}", "wake", False)]


async def test_an_operation_that_an_old_process_started_is_found(store):
    await add(store, State.COMPLETED, {"merging": "a" * 40})
    forget = update(schema.tasks).values(operation=None)
    await store.database.write(lambda link: link.execute(forget).close())
    assert await store.tasks.busy() == []
    await store.tasks.note_old_operations()
    assert [task.id for task in await store.tasks.busy()] == ["it"]


@pytest.mark.parametrize(
    ("silent_seconds", "has_left", "outage", "counts"),
    [
        (20, False, False, True),
        (0, True, False, False),
        (600, False, False, False),
        (600, False, True, True),
    ],
)
async def test_an_old_worker_counts_until_it_has_left_or_been_silent_for_long(
    store, silent_seconds, has_left, outage, counts
):
    seen_at = time.time() - silent_seconds
    row = {"role": "worker", "name": "old", "started_at": 0, "seen_at": seen_at}
    add_row = insert(schema.processes).values(**row, has_left=has_left)
    await store.database.write(lambda link: link.execute(add_row).close())
    store.database.failed_at = time.time() if outage else 0
    assert (await store.presence.current_peers()).workers_are_current is not counts


@pytest.mark.parametrize(("state", "is_followed"), [("failed", True), ("aborted", False)])
async def test_a_run_follows_the_retry_of_its_steps_task_unless_it_was_aborted(
    store, state, is_followed
):
    steps = {
        "a": StepRun(settings=SCRIPT, state="failed", task_id="it", error="No"),
        "b": StepRun(settings=SCRIPT.but(depends_on=("a",)), state="skipped"),
    }
    before = await store.runs.create(Run(pipeline="a", steps=steps, state=state), {})
    await add(store, State.FAILED, labels=[label_for(before.id)])
    await store.tasks.command("it", c.Retry())

    run = await store.runs.get(before.id)
    woken = (f"pipeline/{run.id}", "wake", True) in await taken(store)
    states = [run.state, *(step.state for step in run.steps.values())]
    expected = ["running", "running", "pending"] if is_followed else [state, "failed", "skipped"]
    assert (states, woken) == (expected, is_followed)
