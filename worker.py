"""Wiring only: registers the workflows and activities. `python worker.py` is `shiftboss worker`."""

import asyncio
import contextlib
import os
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import timedelta
from functools import partial
from typing import Any

from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from activities.builtin_agent.loop import InvocationActivities
from activities.forge.sync import ForgeActivities
from activities.operations.merge import MergeActivities
from activities.operations.recheck_or_delete import OperationActivities
from activities.pipelines.code_review import CodeReviewActivities
from activities.pipelines.steps import PipelineActivities
from activities.races.judging import RaceActivities
from activities.receipts import verify_stage
from activities.receipts.artifacts import ValidationActivities
from activities.task import collect, prepare, run_agent
from activities.task.remote_attempt import issue_tickets
from activities.task.signals import SignalActivities
from activities.task.stage_activity import Work, stage_activity
from adapters.concurrency import alongside, forever, locked
from adapters.hosts.ssh_link import SshLink
from adapters.notifier import Notifier
from adapters.resources import Resources
from domain.task.model import Stage
from upkeep import worker_slots
from upkeep.forge_polling import Poller
from upkeep.lost_activities import LostActivities
from upkeep.notices import notify
from upkeep.reconcile import drop_silent_members, reconcile_forever
from upkeep.retention import keep_pruning
from workflows.invocation import InvocationWorkflow
from workflows.operations import ForgeWorkflow, MergeWorkflow, OperationWorkflow
from workflows.pipeline import PipelineWorkflow, TaskStepWorkflow
from workflows.race import RaceWorkflow
from workflows.task import TaskWorkflow
from workflows.validation import ValidationWorkflow

WORKFLOWS = [
    TaskWorkflow,
    MergeWorkflow,
    OperationWorkflow,
    InvocationWorkflow,
    ForgeWorkflow,
    ValidationWorkflow,
    PipelineWorkflow,
    TaskStepWorkflow,
    RaceWorkflow,
]
STAGES: dict[Stage, Work] = {
    Stage.PREPARE: prepare.prepare,
    Stage.RUN: run_agent.run,
    Stage.COLLECT: collect.collect,
    Stage.VERIFY: verify_stage.verify,
    Stage.DELIVER: collect.deliver,
    Stage.CLEAN: collect.clean,
}


@contextlib.asynccontextmanager
async def working(resources: Resources, tunnel_port: int) -> AsyncIterator[None]:
    """Leaving the block cancels the activities. Their processes go on, and the next worker finds them."""
    host, store, strays = resources.station.host, resources.store, LostActivities(resources)
    stages = [stage_activity(resources, strays, stage, work) for stage, work in STAGES.items()]
    invoking = InvocationActivities(resources, strays)
    of_attempts: list[Callable[..., Any]] = [*stages, invoking.call_model, invoking.call_tool]
    worker = partial(
        Worker,
        await resources.engine.connected(),
        max_concurrent_activities=resources.config.limits.open_tasks
        + 100,  # slots limit the attempts; this must not
        identity=host,
        max_heartbeat_throttle_interval=timedelta(
            seconds=1
        ),  # the activities space their heartbeats themselves
        sticky_queue_schedule_to_start_timeout=timedelta(seconds=2),
        workflow_runner=UnsandboxedWorkflowRunner(),  # the tests replay histories in the sandbox, which is slow
    )
    async with contextlib.AsyncExitStack() as parts:
        await parts.enter_async_context(store.presence.announced("worker", host))
        await strays.hand_back_the_last_runs()
        activities = [*of_attempts, *_other_activities(resources)]
        await parts.enter_async_context(
            worker(
                task_queue=resources.engine.task_queue, workflows=WORKFLOWS, activities=activities
            )
        )
        if own_queue := resources.queue_of(host):
            await parts.enter_async_context(worker(task_queue=own_queue, activities=of_attempts))
        await store.tasks.end_waits_for_config()
        await parts.enter_async_context(worker_slots.offering_slots(resources))
        await parts.enter_async_context(alongside(forever(strays.keep_looking)))
        for loop in (reconcile_forever, drop_silent_members, worker_slots.replace_silent_workers):
            await parts.enter_async_context(alongside(forever(loop, resources)))
        await parts.enter_async_context(
            alongside(forever(_lead, resources, tunnel_port, _notifier(resources)))
        )
        yield


def _other_activities(resources: Resources) -> list[Callable[..., Any]]:
    records, piping, racing, reviewing = (
        SignalActivities(resources),
        PipelineActivities(resources),
        RaceActivities(resources),
        CodeReviewActivities(resources),
    )
    return [
        *(records.admit, records.obey),
        *(
            MergeActivities(resources).merge,
            OperationActivities(resources).run,
            ForgeActivities(resources).tend,
            ValidationActivities(resources).validate,
        ),
        *(piping.advance, piping.steer, piping.await_task, reviewing.open, reviewing.post),
        *(racing.advance, racing.abort),
    ]


def _notifier(resources: Resources) -> Notifier | None:
    return Notifier(urls) if (urls := resources.config.orchestrator.notify) else None


async def _lead(resources: Resources, tunnel_port: int, notifier: Notifier | None) -> None:
    """What one worker does for all. If it dies, the next has the lock."""
    config = resources.config
    links = [
        SshLink(name, host, resources.store, tunnel_port) for name, host in config.hosts.items()
    ]
    loops: list[Callable[[], Awaitable[None]]] = [
        partial(keep_pruning, resources),
        *(link.keep_connected for link in links),
    ]
    loops += [partial(issue_tickets, resources, link) for link in links]
    loops += [
        Poller(resources, name).poll for name, forge in config.forges.items() if forge.poll_seconds
    ]
    loops += [partial(notify, resources, notifier)] if notifier else []
    async with locked(resources.data.leader_lock, look_seconds=1):
        await resources.store.fleet.forget_hosts()
        await asyncio.gather(*map(forever, loops))


if __name__ == "__main__":
    # The command line imports this module, so it is started and not imported.
    command = os.path.join(os.path.dirname(os.path.abspath(__file__)), "shiftboss.py")
    os.execv(sys.executable, [sys.executable, command, "worker", *sys.argv[1:]])
