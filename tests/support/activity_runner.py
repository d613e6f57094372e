"""Calls the real activities in the order that the workflows do, for tests below the engine."""

import asyncio
import contextlib
import dataclasses
import logging
from collections import defaultdict
from datetime import timedelta
from functools import partial

from temporalio.testing import ActivityEnvironment

import worker
from activities.builtin_agent.agent_activities import InvocationActivities
from activities.forge.sync import ForgeActivities
from activities.merging.queue_pass import MergeQueueActivities
from activities.operations.dispatch import OperationActivities
from activities.operations.merge import MergeActivities
from activities.plans.plan_activities import PlanActivities
from activities.races.judging import RaceActivities
from activities.schedules.runs import ScheduleActivities
from activities.task.stage_activity import stage_activity
from adapters.concurrency import alongside, forever, wait_for_event
from adapters.engine.outbox_relay import relay
from domain import workflow_names
from domain.signals import workflow_for
from domain.workflow_types import TurnRef


class ActivityRunner:
    """Takes the place of `Engine`, for tasks, their operations, queues, races and invocations."""

    has_search_attributes = False

    def __init__(self):
        self._running = {}
        self._woken = defaultdict(asyncio.Event)

    @contextlib.asynccontextmanager
    async def running(self, resources):
        self._resources = resources
        self._agent = InvocationActivities(resources, self)
        try:
            async with alongside(forever(relay, resources.store, self)):
                yield
        finally:
            for work in self._running.values():
                work.cancel()
            await asyncio.gather(*self._running.values(), return_exceptions=True)

    def doing(self, task_id):
        return contextlib.nullcontext()

    async def check(self):
        pass

    async def healthy(self):
        return True

    async def register_search_attributes(self):
        pass

    async def task_status(self, task_id, seconds):
        return None

    async def send(self, signal, start):
        resources, name = self._resources, signal.workflow_id
        kind, ref = workflow_for(name)
        work = {
            workflow_names.TASK_WORKFLOW: self._run_task,
            workflow_names.MERGE_WORKFLOW: partial(_call, MergeActivities(resources).merge),
            workflow_names.OPERATION_WORKFLOW: partial(_call, OperationActivities(resources).run),
            workflow_names.FORGE_WORKFLOW: partial(_call, ForgeActivities(resources).tend),
            workflow_names.RACE_WORKFLOW: self._run_race,
            workflow_names.PLAN_WORKFLOW: self._run_plan,
            workflow_names.MERGE_QUEUE_WORKFLOW: self._run_queue,
            workflow_names.SCHEDULE_WORKFLOW: partial(_call, ScheduleActivities(resources).run),
        }
        self._wake(name, work[kind], ref)

    async def invoke(self, invocation):
        self._wake(f"invocation/{invocation}", self._run_turn, TurnRef(invocation=invocation))

    def _wake(self, name, work, *arguments):
        """Does the work, or does it once more if it is under way."""
        woken = self._woken[name]

        async def repeat():
            while woken.is_set():
                woken.clear()
                await forever(work, *arguments, until_done=True)  # which logs an error

        woken.set()
        if name not in self._running or self._running[name].done():
            self._running[name] = asyncio.create_task(repeat())

    async def _run_task(self, ref):
        resources = self._resources
        while True:
            progress = resources.progress(await resources.store.tasks.admit(ref.task_id, ""))
            while stage := progress.stage:
                if turn := progress.builtin_turn:
                    attempt = progress.attempt
                    await self._run_turn(TurnRef(task_id=ref.task_id, attempt=attempt, turn=turn))
                activity = stage_activity(resources, self, stage, worker.STAGES[stage])
                progress = await _call(activity, ref)
            if not progress.hold_seconds:
                return
            await wait_for_event(self._woken[f"task/{ref.task_id}"], progress.hold_seconds)

    async def _run_race(self, ref):
        advance = RaceActivities(self._resources).advance
        while not (report := await _call(advance, ref)).has_ended and not report.is_idle:
            pass

    async def _run_plan(self, ref):
        plans = PlanActivities(self._resources)
        activities = {
            workflow_names.OPEN_PLAN_BRANCH: plans.open_branch,
            workflow_names.COMMENT_ON_PLAN: plans.comment,
        }
        while due := (await _call(plans.advance, ref)).due:
            await _call(activities[due[0]], ref)

    async def _run_queue(self, ref):
        advance = MergeQueueActivities(self._resources).advance
        woken = self._woken[ref.workflow_id]
        while (status := await _call(advance, ref)).has_more or status.wait_seconds:
            if not status.has_more:
                await wait_for_event(woken, status.wait_seconds)
                woken.clear()

    async def _run_turn(self, ref):
        while True:
            due = await _call(self._agent.call_model, ref)
            while due.tool:
                due = await _call(self._agent.call_tool, ref)
            if due.done:
                return


async def _call(activity, argument):
    """Calls an activity until it returns, as the workflows' retry policy does."""
    environment = ActivityEnvironment()
    timeout = timedelta(seconds=90)
    environment.info = dataclasses.replace(environment.info, heartbeat_timeout=timeout)
    while True:
        try:
            return await environment.run(activity, argument)
        except Exception as error:
            logging.getLogger("shiftboss").warning("An activity will be tried again: %r", error)
            await asyncio.sleep(0.5)
