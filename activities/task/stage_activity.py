"""Makes a Temporal activity of a stage: locks the site, does the work, and records the report."""

import signal
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TypeVar

from temporalio import activity

from activities.heartbeat import heartbeating
from activities.task import footprint
from activities.task.context import StageContext, StageResources, lock_site
from activities.task.error_policy import failure_for
from activities.task.tracker import ActivityTracker
from adapters import logs
from adapters.concurrency import alongside, first_of
from domain.errors import Refusal
from domain.task.attempt import Failure
from domain.task.commands import Abandoned, HostLost, Report
from domain.task.model import Task
from domain.task.states import Stage
from domain.workflow_types import TaskRef, TaskReport

T = TypeVar("T")
StageFunction = Callable[[StageContext], Awaitable[Report]]

_SIGNAL_FOR_HALT = {"interrupt": signal.SIGINT, "stop": signal.SIGTERM, "abort": signal.SIGKILL}
_NEVER_HALTED = (Stage.COLLECT, Stage.CLEAN)


def stage_activity(
    resources: StageResources, strays: ActivityTracker, stage: Stage, work: StageFunction
) -> Callable[[TaskRef], Awaitable[TaskReport]]:
    """Returns an activity, named after the stage, that does `work` if the task is at that stage.

    Otherwise the activity only returns the task's progress, so it is safe to repeat.
    """
    tasks = resources.store.tasks

    @activity.defn(name=stage.value)
    async def perform(ref: TaskRef) -> TaskReport:
        with strays.doing(ref.task_id):
            async with heartbeating():
                task = await tasks.get(ref.task_id)
                if task.stage is stage and (folder := resources.site_of(task)):
                    task = await advance(task, folder)
        return resources.progress(task)

    async def advance(before_lock: Task, folder: Path) -> Task:
        async with lock_site(resources, folder) as site:
            task = await tasks.get(before_lock.id)
            if (task.stage, task.attempt_number) != (stage, before_lock.attempt_number):
                return task
            context = StageContext(resources, task, site)
            report: Report | HostLost
            if context.has_lost_its_site:
                reason = f"`{task.host}` came back without its clone."
                report = HostLost(attempt=task.attempt_number, reason=reason)
            else:
                async with context.host.connected():
                    report = await _run_stage(context, stage, work)
                report = report.but(footprint=footprint.measure(site))
            try:
                return await tasks.record(task.id, report)
            except Refusal:  # the task moved on meanwhile
                return await tasks.get(task.id)

    return perform


async def _run_stage(context: StageContext, stage: Stage, work: StageFunction) -> Report:
    """Returns the work's report, or `Abandoned` after a halt or an error not worth retrying."""
    number = context.task.attempt_number
    try:
        if stage in _NEVER_HALTED:
            return await work(context)
        report = await unless_halted(context, work)
    except Exception as error:
        failure = failure_for(context, error)
        if failure is None:
            raise
        failure = _with_advice(context, stage, failure)
        log_size = logs.size(context.log)
        return Abandoned(attempt=number, stage=stage, failure=failure, log_size=log_size)
    return report or Abandoned(attempt=number, stage=stage, agent_began=context.turn.begun)


def _with_advice(context: StageContext, stage: Stage, failure: Failure) -> Failure:
    """Adds to a failure of collect or deliver how the user can still get at the agent's work."""
    if stage is Stage.COLLECT:
        reason = f"The work could not be collected. {failure.reason}\n{context.rescue_note}"
        return failure.but(reason=reason)
    if stage is Stage.DELIVER:
        alias = context.task.alias
        advice = f"The commit is kept: `shiftboss deliver {alias}` tries again without the agent."
        return failure.but(reason=f"Not delivered. {failure.reason}\n{advice}")
    return failure


async def unless_halted(
    step: StageContext, work: Callable[[StageContext], Awaitable[T]]
) -> T | None:
    """Returns the work's result, unless the task is halted or superseded first.

    In that case it signals the site's processes, waits for them to end, and returns None.
    """

    def must_end(task: Task) -> bool:
        return bool(task.halt) or step.is_superseded(task)

    halt = step.task.halt
    if not halt:
        # The work comes last, so it is cancelled first, before a late error can skip the signal.
        async with alongside(step.until(must_end)) as halted, alongside(work(step)) as working:
            await first_of(working, halted)
            if working.done():
                return working.result()
            halt = halted.result().halt or "abort"
    step.site.signal_jobs(_SIGNAL_FOR_HALT[halt])
    async with alongside(_kill_on_abort(step)):
        await step.site.wait_for_jobs()
    return None


async def _kill_on_abort(context: StageContext) -> None:
    """Kills the site's processes if an abort follows a gentler halt."""
    await context.until(lambda task: task.halt == "abort")
    context.site.signal_jobs(signal.SIGKILL)
