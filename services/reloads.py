"""Reloads the config in every process on the store, or in none.

First each process checks its own file. Only if none finds a problem does each take its file up.
`server/reloader.py` is the process's side of this.
"""

import asyncio
import time
from collections.abc import Callable

from adapters.store.presence import Process
from adapters.store.reloads import ACTION, TARGET, Reloads
from adapters.store.store import Store
from domain.errors import BadInput
from domain.reloads import ProcessOutcome, ReloadOutcome, Reply, process_name
from domain.task.model import Task
from domain.workflow_ids import pipeline_workflow_id, plan_workflow_id
from services.principals import Principal, name_of
from services.rights import require_admin

_REPLY_SECONDS = 15
_CLEAN_UP_SECONDS = 15
_POLL_SECONDS = 0.05
_SILENT = "It has not answered. If it is still running, it reloads when it is back."
_TOO_OLD = "It runs a release that cannot reload. Restart it."


async def reload_config(store: Store, principal: Principal) -> ReloadOutcome:
    """Reloads every process's config. Raises `BadInput`, and changes nothing, for a bad file."""
    await require_admin(store, principal, ACTION, TARGET)
    reloads = Reloads(store.database)
    number = await reloads.begin(name_of(principal))
    expected = await _live_processes(store)
    can_reload = {name for name, process in expected.items() if process.is_current}
    await _wait_for_replies(store, number, can_reload, lambda _: True)

    reload = await reloads.decide(number)
    if reload.refusal:
        raise BadInput(f"Nothing was reloaded. {reload.refusal}")
    checked = {name for reply in reload.replies.values() for name in reply.names}
    await _wait_for_replies(
        store, number, checked, lambda reply: reply.is_taken_up or bool(reply.problem)
    )
    reload = await reloads.stop_waiting(number)
    # This comes last, or a task that goes on could meet the old budget in another process.
    await end_waits_for_config(store)

    replies = {name: reply for reply in reload.replies.values() for name in reply.names}
    processes = [
        _outcome(name, expected.get(name), replies.get(name))
        for name in sorted(expected.keys() | replies.keys())
    ]
    return ReloadOutcome(
        changed=reload.changed,
        needs_restart=reload.needs_restart,
        not_reloaded=[process.name for process in processes if process.problem],
        processes=processes,
    )


async def end_waits_for_config(store: Store) -> None:
    """Lets whatever waits for a budget, a limit or a forge's token try again."""
    await _wait_for_pending_holds(store)
    await store.tasks.end_waits_for_config()
    await store.runs.end_waits_for_config()
    runs = map(pipeline_workflow_id, await store.runs.unfinished())
    plans = map(plan_workflow_id, await store.plans.unfinished())
    await store.tasks.wake_workflows([*runs, *plans], start=False)


async def _wait_for_pending_holds(store: Store) -> None:
    """Waits for the clean-up of each attempt that the old config has just put on hold.

    A task's hold can be ended only after its attempt has been cleaned up.
    """
    deadline = time.monotonic() + _CLEAN_UP_SECONDS
    for active in await store.tasks.at_work():
        while _is_about_to_wait(await store.tasks.find(active.id)) and time.monotonic() < deadline:
            await asyncio.sleep(_POLL_SECONDS)


def _is_about_to_wait(task: Task | None) -> bool:
    if not (task and task.stage and task.current):
        return False
    obstacle = task.current.obstacle
    failure = task.current.failure or (obstacle.failure if obstacle else None)
    hold = task.hold or (failure.hold if failure else None)
    return hold is not None and hold.depends_on_config


async def _live_processes(store: Store) -> dict[str, Process]:
    return {
        process_name(role, process.name): process
        for role in ("api", "worker")
        for process in await store.presence.known(role)
        if process.alive
    }


async def _wait_for_replies(
    store: Store, number: int, names: set[str], is_enough: Callable[[Reply], bool]
) -> None:
    """Waits until each of these processes has replied or is gone, or the time is up."""
    deadline = time.monotonic() + _REPLY_SECONDS
    while time.monotonic() < deadline:
        replies = (await Reloads(store.database).get(number)).replies.values()
        replied = {name for reply in replies if is_enough(reply) for name in reply.names}
        if (names - replied).isdisjoint(await _live_processes(store)):
            return
        await asyncio.sleep(_POLL_SECONDS)


def _outcome(name: str, process: Process | None, reply: Reply | None) -> ProcessOutcome:
    if reply and reply.is_taken_up:
        return ProcessOutcome(name=name, changed=reply.changed, needs_restart=reply.needs_restart)
    if process and not process.is_current:
        return ProcessOutcome(name=name, problem=_TOO_OLD)
    return ProcessOutcome(name=name, problem=(reply and reply.problem) or _SILENT)
