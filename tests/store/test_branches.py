"""No two tasks of a repo share a branch."""

from functools import partial

import pytest

from adapters.store.task_creation import add_batch
from domain.errors import Refusal
from domain.task.commands import Delete
from tests.support.tasks import a_task


async def test_a_name_that_was_asked_for_is_refused_while_another_task_has_it(store):
    create = partial(store.tasks.create, prompt="Do it", most_open=10)
    first = await create(a_task(branch="fix"))
    with pytest.raises(Refusal, match=first.alias):
        await create(a_task(branch="fix"))
    elsewhere = a_task(branch="fix")
    await create(elsewhere.but(spec=elsewhere.spec.but(address="/other")))
    await store.tasks.command(first.id, Delete())
    second = await create(a_task(branch="fix"))
    assert {task.id for task in await store.tasks.on_branch("fix")} == {elsewhere.id, second.id}


async def test_a_templates_name_that_is_taken_gains_the_alias(store):
    first, second = (a_task().but(branch="fix") for _ in range(2))
    drafts = {task.id: (task, "Do it") for task in (first, second)}
    ids = await store.tasks.change(partial(add_batch, drafts=drafts, most_open=10))
    assert [(await store.tasks.get(one)).branch for one in ids] == ["fix", f"fix-{second.alias}"]
