"""Runs one call of the agent loop for a task: locks its site, and keeps to its limits."""

import time
from collections.abc import Awaitable, Callable

from activities.builtin_agent import ask_tool
from activities.builtin_agent.task_turn import TaskTurn
from activities.heartbeat import heartbeating
from activities.task.checkpoints import keep_saving_checkpoints
from activities.task.context import StageContext, StageResources, lock_site
from activities.task.error_policy import failure_for
from activities.task.monitor_agent import turn_is_over
from activities.task.stage_activity import unless_halted
from adapters.concurrency import alongside, forever
from adapters.site import UNCOLLECTED
from domain.agents.call_report import CallReport
from domain.task.model import Task
from domain.task.states import Stage
from domain.workflow_types import NextCall, TurnRef

_DONE = NextCall(done=True)

_Work = Callable[[TaskTurn], Awaitable[None]]


async def advance(resources: StageResources, ref: TurnRef, work: _Work) -> NextCall:
    """Does `work` on a task's turn, unless that turn is over, and returns what is due next."""
    async with heartbeating():
        task = await resources.store.tasks.get(ref.task_id)
        if not _is_running(task, ref):
            return _DONE
        folder = resources.site_of(task)
        if not folder:
            return _DONE
        async with lock_site(resources, folder) as site:
            # The task may have moved on while this waited for the lock.
            task = await resources.store.tasks.get(ref.task_id)
            context = StageContext(resources, task, site)
            if not _is_running(task, ref) or context.has_lost_its_site:
                return _DONE
            site.remember(UNCOLLECTED)
            turn = await TaskTurn.load(context)
            async with (
                context.host.connected(),
                alongside(forever(keep_saving_checkpoints, context)),
            ):
                return await _within_limits(turn, work)


def _is_running(task: Task, ref: TurnRef) -> bool:
    """Tells whether the task is still in this turn of this attempt."""
    return (
        task.stage is Stage.RUN
        and task.attempt_number == ref.attempt
        and task.attempt.turn == ref.turn
    )


async def _within_limits(turn: TaskTurn, work: _Work) -> NextCall:
    """Does the work unless the task is halted, and counts its time. A fatal error ends the turn."""
    context = turn.step
    began = time.monotonic()
    try:
        next_call = await unless_halted(context, lambda _: _work_or_end(turn, work))
        return next_call or _DONE
    except Exception as error:
        failure = failure_for(context, error)
        if failure is None:
            raise
        turn.end(failure=failure)
        return _DONE
    finally:
        turn.spend(time.monotonic() - began)


async def _work_or_end(turn: TaskTurn, work: _Work) -> NextCall:
    """Does the work, or ends a turn that is out of time, has made its claim or cannot go on."""
    if turn.seconds_left <= 0:
        turn.end(failure=turn.step.timeout_failure)
    elif turn_is_over(turn.step.task):
        turn.end()
    elif (call := turn.due_call) and ask_tool.is_asking(turn, call):
        if seconds := await ask_tool.advance(turn, call):
            return CallReport(tool=call.name, wait_seconds=seconds)
    elif not turn.outcome:
        await work(turn)
    return turn.next_step
