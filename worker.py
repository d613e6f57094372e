"""Wiring only: registers the workflows and activities. `python worker.py` is `shiftboss worker`."""

import contextlib
import os
import socket
import sys
from collections.abc import AsyncIterator
from datetime import timedelta

from temporalio.worker import Worker
from temporalio.worker.workflow_sandbox import SandboxedWorkflowRunner, SandboxRestrictions

from activities import agents, git, prepare, receipts
from activities.invocation import Invoking
from activities.merge import Merging
from activities.records import Records
from activities.stages import Work, stage_activity
from activities.step import HEARTBEAT_SECONDS
from activities.upkeep import keep_up
from adapters.resources import Resources
from adapters.waiting import alongside, forever
from domain.task import Stage
from workflows.invocation import InvocationWorkflow
from workflows.merge import MergeWorkflow
from workflows.task import TaskWorkflow

WORKFLOWS = [TaskWorkflow, MergeWorkflow, InvocationWorkflow]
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
        ],
        workflow_runner=RUNNER,
        max_concurrent_activities=2 * slots + 100,  # slots limit the attempts; this must not
        max_heartbeat_throttle_interval=timedelta(seconds=HEARTBEAT_SECONDS),
        sticky_queue_schedule_to_start_timeout=timedelta(seconds=2),
    )
    await resources.store.tasks.end_waits_for_budgets()
    await resources.store.tasks.set_slots("local", slots)
    name = f"{socket.gethostname()}/{os.getpid()}"
    async with resources.store.presence.announced("worker", name), worker, alongside(forever(keep_up, resources)):
        yield


if __name__ == "__main__":
    from shiftboss import main

    sys.argv.insert(1, "worker")
    main()
