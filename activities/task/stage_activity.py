"""Makes an activity of a stage: does its work while watching for a halt, then records what came of it."""

import signal
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TypeVar

from temporalio import activity

from activities.task.context import StageContext, heartbeating, lock_site
from activities.task.error_policy import failure_for
from activities.task.remote_attempt import tethered
from activities.task.tracker import ActivityTracker
from adapters import logs
from adapters.concurrency import alongside, first_of
from adapters.resources import Resources
from domain.errors import Refusal
from domain.task.commands import Abandoned, HostLost, Report
from domain.task.model import Stage, Task
from domain.workflow_types import Progress, TaskRef

T = TypeVar("T")
Work = Callable[[StageContext], Awaitable[Report]]

_SIGNALS = {"interrupt": signal.SIGINT, "stop": signal.SIGTERM, "abort": signal.SIGKILL}
_NEVER_HALTED = (Stage.COLLECT, Stage.CLEAN)


def stage_activity(
    resources: Resources, strays: ActivityTracker, stage: Stage, work: Work
) -> Callable[[TaskRef], Awaitable[Progress]]:
    tasks = resources.store.tasks

    @activity.defn(name=stage.value)
    async def perform(ref: TaskRef) -> Progress:
        with strays.doing(ref.task_id):
            async with heartbeating():
                task = await tasks.get(ref.task_id)
                if task.stage is stage and (folder := resources.site_of(task)):
                    task = await advance(task, folder)
        return resources.progress(task)

    async def advance(seen: Task, folder: Path) -> Task:
        async with lock_site(resources, folder) as site:
            task = await tasks.get(seen.id)
            if (task.stage, task.attempt_number) != (stage, seen.attempt_number):
                return task
            report: Report | HostLost
            if (step := StageContext(resources, task, site)).has_lost_its_site:
                report = HostLost(
                    attempt=task.attempt_number,
                    reason=f"`{task.host}` came back without its clone.",
                )
            else:
                async with tethered(step):
                    report = await _outcome(step, stage, work)
            try:
                return await tasks.record(task.id, report)
            except Refusal:  # the task moved on meanwhile
                return await tasks.get(task.id)

    return perform


async def _outcome(step: StageContext, stage: Stage, work: Work) -> Report:
    try:
        report = await (work(step) if stage in _NEVER_HALTED else unless_halted(step, work))
    except Exception as error:
        if (failure := failure_for(step, error)) is None:
            raise
        if stage is Stage.DELIVER:
            advice = f"The commit is kept: `shiftboss deliver {step.task.alias}` tries again without the agent."
            failure = failure.but(reason=f"Not delivered. {failure.reason}\n{advice}")
        if stage is Stage.COLLECT:
            failure = failure.but(
                reason=f"The work could not be collected. {failure.reason}\n{step.rescue_note}"
            )
        return Abandoned(
            attempt=step.task.attempt_number,
            stage=stage,
            failure=failure,
            log_size=logs.size(step.log),
        )
    return report or Abandoned(
        attempt=step.task.attempt_number, stage=stage, agent_began=step.turn.begun
    )


async def unless_halted(
    step: StageContext, work: Callable[[StageContext], Awaitable[T]]
) -> T | None:
    halt = step.task.halt
    if not halt:
        async with (
            alongside(work(step)) as done,
            alongside(
                step.until(lambda task: bool(task.halt) or step.is_superseded(task))
            ) as halted,
        ):
            await first_of(done, halted)
            if done.done():
                return done.result()
            halt = halted.result().halt or "abort"
    step.site.signal_jobs(_SIGNALS[halt])
    async with alongside(_kill_on_abort(step)):
        await step.site.wait_for_jobs()
    return None


async def _kill_on_abort(step: StageContext) -> None:
    await step.until(lambda task: task.halt == "abort")
    step.site.signal_jobs(signal.SIGKILL)
