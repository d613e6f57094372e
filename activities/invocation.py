"""A built-in agent's two activities. Each reads the conversation to see what is due, so a repeat does nothing twice."""

import time
from collections.abc import Awaitable, Callable

from temporalio import activity

from activities import answering, llm, tools
from activities.builtin_turn import BuiltinTurn
from activities.checkpoints import keep_saving
from activities.faults import explain
from activities.outposts import tethered
from activities.stages import unless_halted
from activities.step import Step, heartbeating, occupy
from activities.strays import Strays
from adapters.resources import Resources
from adapters.waiting import alongside, forever
from adapters.workspace import UNCOLLECTED
from domain.progress import CALL_MODEL, CALL_TOOL, NextStep, TurnRef
from domain.task import Failure, Stage, Task

_DONE = NextStep(done=True)


class Invoking:
    def __init__(self, resources: Resources, strays: Strays) -> None:
        self._resources, self._strays = resources, strays

    @activity.defn(name=CALL_MODEL)
    async def call_model(self, ref: TurnRef) -> NextStep:
        if ref.invocation:
            return await answering.advance(self._resources, ref.invocation, answering.call_model)
        with self._strays.doing(ref.task_id):
            return await self._advance(ref, llm.call_model)

    @activity.defn(name=CALL_TOOL)
    async def call_tool(self, ref: TurnRef) -> NextStep:
        if ref.invocation:
            return await answering.advance(self._resources, ref.invocation, answering.call_tool)
        with self._strays.doing(ref.task_id):
            return await self._advance(ref, tools.call_tool)

    async def _advance(self, ref: TurnRef, work: Callable[[BuiltinTurn], Awaitable[None]]) -> NextStep:
        async with heartbeating():
            task = await self._resources.store.tasks.get(ref.task_id)
            if not _is_at(task, ref) or not (folder := self._resources.site_of(task)):
                return _DONE
            async with occupy(self._resources, folder) as site:
                task = await self._resources.store.tasks.get(ref.task_id)
                if not _is_at(task, ref) or (step := Step(self._resources, task, site)).has_lost_its_site:
                    return _DONE
                site.remember(UNCOLLECTED)
                turn = await BuiltinTurn.load(step)
                async with tethered(turn.step), alongside(forever(keep_saving, turn.step)):
                    return await _within_limits(turn, work)


def _is_at(task: Task, ref: TurnRef) -> bool:
    return task.stage is Stage.RUN and (task.attempt_number, task.attempt.turn) == (ref.attempt, ref.turn)


async def _within_limits(turn: BuiltinTurn, work: Callable[[BuiltinTurn], Awaitable[None]]) -> NextStep:
    step, began = turn.step, time.monotonic()

    async def advance(_step: Step) -> NextStep:
        if turn.seconds_left <= 0:
            turn.end(failure=step.timeout_failure)
        elif step.task.attempt.claim or ((obstacle := step.task.attempt.obstacle) and obstacle.decisive):
            turn.end()
        elif not turn.outcome:
            await work(turn)
        return turn.next_step

    try:
        return await unless_halted(step, advance) or _DONE
    except Exception as error:
        failure: Failure | None = explain(step, error)
        if failure is None:
            raise
        turn.end(failure=failure)
        return _DONE
    finally:
        turn.spend(time.monotonic() - began)
