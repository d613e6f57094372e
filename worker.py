"""Wires up a worker: registers the workflows and activities, and starts the upkeep loops.

`python worker.py` is the same as `shiftboss worker`.
"""

import asyncio
import contextlib
import logging
import os
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from datetime import timedelta
from functools import partial
from operator import attrgetter
from typing import Any

from temporalio.client import Client
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from activities.builtin_agent.agent_activities import InvocationActivities
from activities.forge.sync import ForgeActivities
from activities.merging.queue_pass import MergeQueueActivities
from activities.operations.dispatch import OperationActivities
from activities.operations.merge import MergeActivities
from activities.pipelines.code_review import CodeReviewActivities
from activities.pipelines.steps import PipelineActivities
from activities.plans.plan_activities import PlanActivities
from activities.races.judging import RaceActivities
from activities.receipts import verify_stage
from activities.receipts.artifacts import ValidationActivities
from activities.schedules.runs import ScheduleActivities
from activities.task import clean, collect, deliver, prepare, run_agent
from activities.task.stage_activity import StageFunction, stage_activity
from activities.task.workflow_signals import SignalActivities
from adapters.concurrency import alongside, forever, locked
from adapters.hosts.ssh_link import SshLink
from adapters.notifier import Notifier
from adapters.resources import Resources
from domain.errors import Unavailable
from domain.sandbox.confinement import HOST
from domain.task.states import Stage
from upkeep import worker_slots
from upkeep.config_changes import restarting_on_change
from upkeep.forge_polling import ForgePoller
from upkeep.lost_activities import LostActivities
from upkeep.notices import notify
from upkeep.outpost_tickets import issue_tickets
from upkeep.reconcile import reconcile_forever
from upkeep.retention import keep_pruning
from upkeep.schedules import keep_schedules
from upkeep.silent_members import drop_silent_members
from upkeep.store_outages import Part, StoreWatch
from workflows.invocation import InvocationWorkflow
from workflows.merge_queue import MergeQueueWorkflow
from workflows.operations import ForgeWorkflow, MergeWorkflow, OperationWorkflow
from workflows.pipeline import PipelineWorkflow, TaskStepWorkflow
from workflows.plan import PlanWorkflow
from workflows.race import RaceWorkflow
from workflows.schedule import ScheduleTickWorkflow, ScheduleWorkflow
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
    PlanWorkflow,
    RaceWorkflow,
    MergeQueueWorkflow,
    ScheduleWorkflow,
    ScheduleTickWorkflow,
]
STAGES: dict[Stage, StageFunction] = {
    Stage.PREPARE: prepare.prepare,
    Stage.RUN: run_agent.run,
    Stage.COLLECT: collect.collect,
    Stage.VERIFY: verify_stage.verify,
    Stage.DELIVER: deliver.deliver,
    Stage.CLEAN: clean.clean,
}

_MOST_CACHED_WORKFLOWS = 4000
# A workflow task that has been taken times out after 10 s, and is done again. With many taken at
# once, a busy engine answers them all too late. One that has not been taken can wait for ever.
_WORKFLOW_TASKS_AT_ONCE = 16

_Activity = Callable[..., Any]


@contextlib.asynccontextmanager
async def working(resources: Resources, tunnel_port: int) -> AsyncIterator[None]:
    """Runs the worker for the length of the block.

    Leaving the block cancels the activities. Their processes go on, and the next worker reattaches.
    """
    host = resources.station.host
    own_queue = resources.queue_of(host)
    store_watch = StoreWatch(resources.store.presence, resources.engine.healthy)
    lost_activities = LostActivities(resources)
    attempt_activities = _attempt_activities(resources, lost_activities)
    client = await resources.engine.connected()
    with contextlib.suppress(Unavailable):  # the reconciler tries again
        if advice := await resources.engine.register_search_attributes():
            logging.getLogger("shiftboss").warning("%s", advice)

    async with contextlib.AsyncExitStack() as stack:
        start = stack.enter_async_context

        async def start_part(part: Part) -> None:
            """Starts the part. In a cluster, it is paused while the store is out of reach."""
            await start(store_watch.pausing(part) if own_queue else part())

        await start(resources.store.presence.announced("worker", host))
        await lost_activities.hand_back_the_last_runs()

        all_activities = [*attempt_activities, *_other_activities(resources)]
        worker_on = partial(_temporal_worker, resources, client)
        await start_part(partial(worker_on, resources.engine.task_queue, all_activities, WORKFLOWS))
        if own_queue:
            await start_part(partial(worker_on, own_queue, attempt_activities))
            await start(alongside(forever(store_watch.keep_watching)))

        await resources.store.tasks.end_waits_for_config()
        await resources.store.runs.end_waits_for_config()
        await start(worker_slots.offering_slots(resources))
        await start(alongside(forever(lost_activities.keep_looking)))
        for loop in (reconcile_forever, drop_silent_members, worker_slots.replace_silent_workers):
            await start(alongside(forever(loop, resources)))
        notifier = _notifier(resources)
        await start_part(lambda: alongside(forever(_lead, resources, tunnel_port, notifier)))
        yield


def _temporal_worker(
    resources: Resources,
    client: Client,
    queue: str,
    activities: Sequence[_Activity],
    workflows: Sequence[type] = (),
) -> Worker:
    """Returns the SDK's worker for one task queue."""
    return Worker(
        client,
        task_queue=queue,
        workflows=workflows,
        activities=activities,
        identity=resources.station.host,
        # Slots limit how many attempts run, so this limit must never be the one that is reached.
        max_concurrent_activities=resources.config.limits.open_tasks + 100,
        max_concurrent_workflow_tasks=_WORKFLOW_TASKS_AT_ONCE,
        # A workflow that is not in memory is replayed from its history when its task's turn comes.
        max_cached_workflows=_MOST_CACHED_WORKFLOWS,
        # The activities space their heartbeats themselves.
        max_heartbeat_throttle_interval=timedelta(seconds=1),
        sticky_queue_schedule_to_start_timeout=timedelta(seconds=2),
        # The SDK's sandbox is slow, so only the tests use it, when they replay histories.
        workflow_runner=UnsandboxedWorkflowRunner(),
    )


def _attempt_activities(resources: Resources, tracker: LostActivities) -> list[_Activity]:
    """Returns the activities that must run on the machine that has the attempt's site."""
    stages = [stage_activity(resources, tracker, stage, work) for stage, work in STAGES.items()]
    invocations = InvocationActivities(resources, tracker)
    return [*stages, invocations.call_model, invocations.call_tool]


def _other_activities(resources: Resources) -> list[_Activity]:
    """Returns the activities that any worker can run."""
    signals = SignalActivities(resources)
    pipelines = PipelineActivities(resources)
    plans = PlanActivities(resources)
    races = RaceActivities(resources)
    reviews = CodeReviewActivities(resources)
    schedules = ScheduleActivities(resources)
    return [
        signals.admit,
        signals.obey,
        MergeActivities(resources).merge,
        MergeQueueActivities(resources).advance,
        OperationActivities(resources).run,
        ForgeActivities(resources).tend,
        ValidationActivities(resources).validate,
        pipelines.advance,
        pipelines.steer,
        pipelines.await_task,
        plans.advance,
        plans.steer,
        plans.open_branch,
        plans.comment,
        reviews.open,
        reviews.post,
        races.advance,
        races.abort,
        schedules.take_tick,
        schedules.run,
    ]


def _notifier(resources: Resources) -> Notifier | None:
    urls = resources.config.orchestrator.notify
    return Notifier(urls) if urls else None


async def _lead(resources: Resources, tunnel_port: int, notifier: Notifier | None) -> None:
    """Runs the loops that only one worker may run, once this worker has the leader's lock.

    If the leader dies, the next worker gets the lock.
    """
    config = resources.config
    wants_private_network = config.orchestrator.network != HOST
    links = []
    for name, host in config.hosts.items():
        settings = host.but(sandbox=host.sandbox or config.orchestrator.sandbox)
        links.append(SshLink(name, settings, resources.store, tunnel_port, wants_private_network))
    loops: list[Callable[[], Awaitable[None]]] = [partial(keep_pruning, resources)]
    for table, loop in (("schedules", keep_schedules), ("forges", _poll_forges)):
        loops.append(
            partial(restarting_on_change, resources, attrgetter(table), partial(loop, resources))
        )
    loops += [link.keep_connected for link in links]
    loops += [partial(issue_tickets, resources, link) for link in links]
    if notifier:
        loops.append(partial(notify, resources, notifier))

    async with locked(resources.data.leader_lock, look_seconds=1):
        await resources.store.fleet.forget_hosts()
        # Unlike `gather`, a cancelled group waits for each loop, so none outlasts the lock.
        async with asyncio.TaskGroup() as group:
            for leader_loop in loops:
                group.create_task(forever(leader_loop))


async def _poll_forges(resources: Resources) -> None:
    """Polls each forge that has `poll_seconds`. Runs for ever."""
    names = [name for name, forge in resources.config.forges.items() if forge.poll_seconds]
    polls = [forever(ForgePoller(resources, name).poll) for name in names]
    await asyncio.gather(asyncio.Event().wait(), *polls)


if __name__ == "__main__":
    # The command line imports this module, so importing it back would make a circle.
    command = os.path.join(os.path.dirname(os.path.abspath(__file__)), "shiftboss.py")
    os.execv(sys.executable, [sys.executable, command, "worker", *sys.argv[1:]])
