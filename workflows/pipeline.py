"""The Pipeline workflow, which starts a run's steps as they become due.

A built-in agent's step is a child workflow. A coding agent's step is a task, which wakes the run
when it settles. The store says which steps are due, and holds their outputs.
"""

import asyncio
import contextlib
from typing import Any

from temporalio import workflow
from temporalio.exceptions import ChildWorkflowError, WorkflowAlreadyStartedError

from domain import workflow_names
from domain.signals import is_applied
from domain.workflow_types import (
    ChildWorkflow,
    RunProgress,
    RunRef,
    RunReport,
    RunVerb,
    TaskRef,
    TurnRef,
    narrowed,
)
from workflows import policies


@workflow.defn(name=workflow_names.PIPELINE_WORKFLOW)
class PipelineWorkflow:
    """The workflow of one run of a pipeline."""

    @workflow.init
    def __init__(self, run: RunRef) -> None:
        self.ref = run
        self.progress = RunReport()
        self.children: dict[ChildWorkflow, asyncio.Task[None]] = {}
        self.verbs: list[str] = []  # signalled, but not yet applied
        self.woken = True  # the run must be read from the store again

    @workflow.run
    async def run(self, run: RunRef) -> RunProgress:
        """Advances the run whenever a step ends or a signal arrives, until the run has ended."""
        try:
            while await self.wait_for_news():
                await self.advance()
                if workflow.info().is_continue_as_new_suggested() and not self.verbs:
                    workflow.continue_as_new(run)
        except asyncio.CancelledError:  # Cancel in the Temporal UI means `abort`
            await self.obey("abort")
            raise
        return self.status()

    async def advance(self) -> None:
        """Applies the signalled verbs, and starts whatever the store then says is due."""
        self.woken = False
        while self.verbs:
            await self.obey(self.verbs.pop(0))
        self.progress = await workflow.execute_local_activity(
            workflow_names.ADVANCE, self.ref, result_type=RunReport, **policies.STORE_ACCESS
        )
        workflow.set_current_details(self.progress.details)
        for child in self.progress.children:
            needs_no_workflow = child.task_id and self.progress.tasks_wake_it
            if child not in self.children and not needs_no_workflow:
                self.children[child] = asyncio.create_task(self.attend(child))
        if due_activity := self.progress.chore:
            await self._run_until_verb(due_activity)

    async def _run_until_verb(self, name: str) -> None:
        """Runs an activity that is due before or after the steps. A verb cancels the activity."""
        activity = workflow.start_activity(name, self.ref, **policies.FORGE)
        await workflow.wait_condition(lambda: activity.done() or bool(self.verbs))
        activity.cancel()
        self.woken = True

    async def wait_for_news(self) -> bool:
        """Waits for a step's end, a hold's end or a signal. Returns False if the workflow is done.

        A run that ended badly waits for as long as it may be retried.
        """
        is_running = self.progress.state == "running"
        if is_running:
            timeout = self.progress.hold_seconds
        elif self.progress.state == "completed":
            timeout = 0.0
        else:
            timeout = self.progress.retry_window_seconds
        if timeout != 0:
            with contextlib.suppress(TimeoutError):
                await workflow.wait_condition(self.has_news, timeout=timeout)
        return is_running or self.has_news()

    async def attend(self, child: ChildWorkflow) -> None:
        """Runs a step's child workflow, and then wakes the run.

        However the child ends, the store says what came of its step.
        """
        ref: TaskRef | TurnRef
        if child.task_id:
            workflow_type = workflow_names.TASK_STEP_WORKFLOW
            workflow_id = f"step/{child.task_id}"
            ref = TaskRef(task_id=child.task_id)
        else:
            workflow_type = workflow_names.INVOCATION_WORKFLOW
            ref = TurnRef(invocation=child.invocation)
            workflow_id = ref.workflow_id
        try:
            await workflow.execute_child_workflow(
                workflow_type,
                ref,
                id=workflow_id,
                static_summary=child.step,
                parent_close_policy=workflow.ParentClosePolicy.ABANDON,
            )
        except (ChildWorkflowError, WorkflowAlreadyStartedError):
            # The child was ended in the UI, or an earlier run of this workflow left it going.
            await workflow.sleep(2)
        del self.children[child]
        self.woken = True

    async def obey(self, verb: str) -> None:
        """Applies `abort` or `retry` to the run in the store."""
        request = RunVerb(run_id=self.ref.run_id, verb=verb)
        options = policies.STORE_ACCESS | {"summary": verb}
        await workflow.execute_local_activity(workflow_names.STEER_RUN, request, **options)

    def has_news(self) -> bool:
        """Tells whether the run must be advanced again."""
        return self.woken or bool(self.verbs)

    def take(self, verb: str, *arguments: Any) -> None:
        """Queues a verb, unless the store has applied that verb already."""
        if is_applied(*arguments):
            self.woken = True
        else:
            self.verbs.append(verb)

    @workflow.signal(name=workflow_names.WAKE_SIGNAL, description="Reread the run from the store.")
    def wake(self, *_arguments: Any) -> None:
        self.woken = True

    @workflow.signal(name="abort", description="Ends every running step.")
    def abort(self, *arguments: Any) -> None:
        self.take("abort", *arguments)

    @workflow.signal(name="retry", description="Runs the unfinished steps again.")
    def retry(self, *arguments: Any) -> None:
        self.take("retry", *arguments)

    @workflow.query(name=workflow_names.STATUS_QUERY)
    def status(self) -> RunProgress:
        return narrowed(self.progress, RunProgress)


@workflow.defn(name=workflow_names.TASK_STEP_WORKFLOW)
class TaskStepWorkflow:
    """The child workflow that watches a step's task, while a process of the first release lives.

    Such a process wakes no run when a task settles.
    """

    @workflow.run
    async def run(self, task: TaskRef) -> None:
        """Waits until the task has settled."""
        await workflow.execute_activity(workflow_names.AWAIT_TASK, task, **policies.HEARTBEATING)
