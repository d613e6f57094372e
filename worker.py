"""Wiring only: registers the workflows and activities. `python worker.py` is `shiftboss worker`."""

import contextlib
import os
import socket
import sys
from collections.abc import AsyncIterator, Awaitable
from datetime import timedelta

from temporalio.worker import Worker
from temporalio.worker.workflow_sandbox import SandboxedWorkflowRunner, SandboxRestrictions

from activities import agents, git, prepare, receipts
from activities.code_review import CodeReview
from activities.errands import Errands
from activities.forge import Tending
from activities.invocation import Invoking
from activities.merge import Merging
from activities.notifying import notify
from activities.pipelines import Piping
from activities.polling import Poller
from activities.races import Racing
from activities.records import Records
from activities.stages import Work, stage_activity
from activities.step import HEARTBEAT_SECONDS
from activities.upkeep import drop_silent_members, keep_up
from activities.validation import Validating
from adapters.notifier import Notifier
from adapters.resources import Resources
from adapters.waiting import alongside, forever
from domain.task import LOCAL, Stage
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
# Importing our modules afresh for each workflow would cost more than running it.
RUNNER = SandboxedWorkflowRunner(
    restrictions=SandboxRestrictions.default.with_passthrough_modules("domain", "workflows")
)


@contextlib.asynccontextmanager
async def working(resources: Resources) -> AsyncIterator[None]:
    """Leaving the block cancels the activities. Their processes go on, and the next worker finds them."""
    slots, records, invoking = resources.config.orchestrator.max_running, Records(resources), Invoking(resources)
    piping, racing, reviewing = Piping(resources), Racing(resources), CodeReview(resources)
    stages = [stage_activity(resources, stage, work) for stage, work in STAGES.items()]
    worker = Worker(
        await resources.engine.connected(),
        task_queue=resources.engine.task_queue,
        workflows=WORKFLOWS,
        activities=[
            *stages,
            records.admit,
            records.obey,
            invoking.call_model,
            invoking.call_tool,
            Merging(resources).merge,
            Errands(resources).run,
            piping.advance,
            piping.steer,
            piping.await_task,
            racing.advance,
            racing.abort,
            reviewing.open,
            reviewing.post,
            Tending(resources).tend,
            Validating(resources).validate,
        ],
        workflow_runner=RUNNER,
        max_concurrent_activities=resources.config.limits.open_tasks + 100,  # slots limit the attempts; this must not
        max_heartbeat_throttle_interval=timedelta(seconds=HEARTBEAT_SECONDS),
        sticky_queue_schedule_to_start_timeout=timedelta(seconds=2),
    )
    await resources.store.tasks.end_waits_for_config()
    await resources.store.fleet.forget_hosts()
    await resources.store.tasks.set_slots(LOCAL, slots)
    name = f"{socket.gethostname()}/{os.getpid()}"
    async with resources.store.presence.announced("worker", name), worker, contextlib.AsyncExitStack() as loops:
        for loop in _loops(resources):
            await loops.enter_async_context(alongside(loop))
        yield


def _loops(resources: Resources) -> list[Awaitable[None]]:
    urls = resources.config.orchestrator.notify
    notifier = Notifier(urls) if urls else None
    polled = [name for name, forge in resources.config.forges.items() if forge.poll_seconds]
    return [
        forever(keep_up, resources),
        forever(drop_silent_members, resources),
        *([forever(notify, resources, notifier)] if notifier else []),
        *(forever(Poller(resources, name).poll) for name in polled),
        *(forever(link.keep_connected) for link in resources.links.values()),
    ]


if __name__ == "__main__":
    from shiftboss import main

    sys.argv.insert(1, "worker")
    main()
