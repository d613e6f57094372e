"""Wiring only: registers the workflows and activities. `python worker.py` is `shiftboss worker`."""

import asyncio
import contextlib
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import timedelta
from functools import partial
from typing import Any

from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from activities import agents, git, prepare, receipts, staffing
from activities.code_review import CodeReview
from activities.errands import Errands
from activities.forge import Tending
from activities.invocation import Invoking
from activities.merge import Merging
from activities.notifying import notify
from activities.outposts import issue_tickets
from activities.pipelines import Piping
from activities.polling import Poller
from activities.races import Racing
from activities.records import Records
from activities.retention import keep_pruning
from activities.stages import Work, stage_activity
from activities.strays import Strays
from activities.upkeep import drop_silent_members, keep_up
from activities.validation import Validating
from adapters.hosts import Link
from adapters.notifier import Notifier
from adapters.resources import Resources
from adapters.waiting import alongside, forever, locked
from domain.task import Stage
from workflows.invocation import InvocationWorkflow
from workflows.pipeline import PipelineWorkflow, TaskStepWorkflow
from workflows.race import RaceWorkflow
from workflows.sidelines import ErrandWorkflow, ForgeWorkflow, MergeWorkflow
from workflows.task import TaskWorkflow
from workflows.validation import ValidationWorkflow

WORKFLOWS = [
    TaskWorkflow,
    MergeWorkflow,
    ErrandWorkflow,
    InvocationWorkflow,
    ForgeWorkflow,
    ValidationWorkflow,
    PipelineWorkflow,
    TaskStepWorkflow,
    RaceWorkflow,
]
STAGES: dict[Stage, Work] = {
    Stage.PREPARE: prepare.prepare,
    Stage.RUN: agents.run,
    Stage.COLLECT: git.collect,
    Stage.VERIFY: receipts.verify,
    Stage.DELIVER: git.deliver,
    Stage.CLEAN: git.clean,
}


@contextlib.asynccontextmanager
async def working(resources: Resources, tunnel_port: int) -> AsyncIterator[None]:
    """Leaving the block cancels the activities. Their processes go on, and the next worker finds them."""
    host, store, strays = resources.station.host, resources.store, Strays(resources)
    stages = [stage_activity(resources, strays, stage, work) for stage, work in STAGES.items()]
    invoking = Invoking(resources, strays)
    of_attempts: list[Callable[..., Any]] = [*stages, invoking.call_model, invoking.call_tool]
    worker = partial(
        Worker,
        await resources.engine.connected(),
        max_concurrent_activities=resources.config.limits.open_tasks + 100,  # slots limit the attempts; this must not
        identity=host,
        max_heartbeat_throttle_interval=timedelta(seconds=1),  # the activities space their heartbeats themselves
        sticky_queue_schedule_to_start_timeout=timedelta(seconds=2),
        workflow_runner=UnsandboxedWorkflowRunner(),  # the tests replay histories in the sandbox, which is slow
    )
    async with contextlib.AsyncExitStack() as parts:
        await parts.enter_async_context(store.presence.announced("worker", host))
        await strays.hand_back_the_last_runs()
        activities = [*of_attempts, *_other_activities(resources)]
        await parts.enter_async_context(
            worker(task_queue=resources.engine.task_queue, workflows=WORKFLOWS, activities=activities)
        )
        if own_queue := resources.queue_of(host):
            await parts.enter_async_context(worker(task_queue=own_queue, activities=of_attempts))
        await store.tasks.end_waits_for_config()
        await parts.enter_async_context(staffing.on_duty(resources))
        await parts.enter_async_context(alongside(forever(strays.keep_looking)))
        for loop in (keep_up, drop_silent_members, staffing.replace_silent_workers):
            await parts.enter_async_context(alongside(forever(loop, resources)))
        await parts.enter_async_context(alongside(forever(_lead, resources, tunnel_port, _notifier(resources))))
        yield


def _other_activities(resources: Resources) -> list[Callable[..., Any]]:
    records, piping, racing, reviewing = Records(resources), Piping(resources), Racing(resources), CodeReview(resources)
    return [
        *(records.admit, records.obey),
        *(Merging(resources).merge, Errands(resources).run, Tending(resources).tend, Validating(resources).validate),
        *(piping.advance, piping.steer, piping.await_task, reviewing.open, reviewing.post),
        *(racing.advance, racing.abort),
    ]


def _notifier(resources: Resources) -> Notifier | None:
    return Notifier(urls) if (urls := resources.config.orchestrator.notify) else None


async def _lead(resources: Resources, tunnel_port: int, notifier: Notifier | None) -> None:
    """What one worker does for all. If it dies, the next has the lock."""
    config = resources.config
    links = [Link(name, host, resources.store, tunnel_port) for name, host in config.hosts.items()]
    loops: list[Callable[[], Awaitable[None]]] = [
        partial(keep_pruning, resources),
        *(link.keep_connected for link in links),
    ]
    loops += [partial(issue_tickets, resources, link) for link in links]
    loops += [Poller(resources, name).poll for name, forge in config.forges.items() if forge.poll_seconds]
    loops += [partial(notify, resources, notifier)] if notifier else []
    async with locked(resources.data.leader_lock, look_seconds=1):
        await resources.store.fleet.forget_hosts()
        await asyncio.gather(*map(forever, loops))


if __name__ == "__main__":
    from shiftboss import main

    sys.argv.insert(1, "worker")
    main()
