"""A built-in agent's two activities. Each reads the conversation to see what is due, so a repeat does nothing twice."""

import time
from collections.abc import Awaitable, Callable

from temporalio import activity

from activities.builtin_agent import invocation_turn, model_call, tool_call
from activities.builtin_agent.task_turn import BuiltinTurn
from activities.task.checkpoints import keep_saving
from activities.task.context import StageContext, heartbeating, lock_site
from activities.task.error_policy import failure_for
from activities.task.remote_attempt import tethered
from activities.task.stage_activity import unless_halted
from activities.task.tracker import ActivityTracker
from adapters.concurrency import alongside, forever
from adapters.resources import Resources
from adapters.workspace import UNCOLLECTED
from domain.task.model import Failure, Stage, Task
from domain.workflow_types import CALL_MODEL, CALL_TOOL, NextCall, TurnRef

_DONE = NextCall(done=True)


class InvocationActivities:
    def __init__(self, resources: Resources, strays: ActivityTracker) -> None:
        self._resources, self._strays = resources, strays

    @activity.defn(name=CALL_MODEL)
    async def call_model(self, ref: TurnRef) -> NextCall:
        if ref.invocation:
            return await invocation_turn.advance(
                self._resources, ref.invocation, invocation_turn.call_model
            )
        with self._strays.doing(ref.task_id):
            return await self._advance(ref, model_call.call_model)

    @activity.defn(name=CALL_TOOL)
    async def call_tool(self, ref: TurnRef) -> NextCall:
        if ref.invocation:
            return await invocation_turn.advance(
                self._resources, ref.invocation, invocation_turn.call_tool
            )
        with self._strays.doing(ref.task_id):
            return await self._advance(ref, tool_call.call_tool)

    async def _advance(
        self, ref: TurnRef, work: Callable[[BuiltinTurn], Awaitable[None]]
    ) -> NextCall:
        async with heartbeating():
            task = await self._resources.store.tasks.get(ref.task_id)
            if not _is_at(task, ref) or not (folder := self._resources.site_of(task)):
                return _DONE
            async with lock_site(self._resources, folder) as site:
                task = await self._resources.store.tasks.get(ref.task_id)
                if (
                    not _is_at(task, ref)
                    or (step := StageContext(self._resources, task, site)).has_lost_its_site
                ):
                    return _DONE
                site.remember(UNCOLLECTED)
                turn = await BuiltinTurn.load(step)
                async with tethered(turn.step), alongside(forever(keep_saving, turn.step)):
                    return await _within_limits(turn, work)


def _is_at(task: Task, ref: TurnRef) -> bool:
    return task.stage is Stage.RUN and (task.attempt_number, task.attempt.turn) == (
        ref.attempt,
        ref.turn,
    )


async def _within_limits(
    turn: BuiltinTurn, work: Callable[[BuiltinTurn], Awaitable[None]]
) -> NextCall:
    step, began = turn.step, time.monotonic()

    async def advance(_step: StageContext) -> NextCall:
        if turn.seconds_left <= 0:
            turn.end(failure=step.timeout_failure)
        elif step.task.attempt.claim or (
            (obstacle := step.task.attempt.obstacle) and obstacle.decisive
        ):
            turn.end()
        elif not turn.outcome:
            await work(turn)
        return turn.next_step

    try:
        return await unless_halted(step, advance) or _DONE
    except Exception as error:
        failure: Failure | None = failure_for(step, error)
        if failure is None:
            raise
        turn.end(failure=failure)
        return _DONE
    finally:
        turn.spend(time.monotonic() - began)
