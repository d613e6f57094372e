"""The Pipeline workflow. The store says which steps are due, and holds their outputs; each runs as a child."""

import asyncio
import contextlib
from typing import Any

from temporalio import workflow
from temporalio.exceptions import ChildWorkflowError, WorkflowAlreadyStartedError

from domain import workflow_types
from domain.workflow_types import ChildWorkflow, RunProgress, RunRef, RunVerb, TaskRef, TurnRef
from workflows import policies


@workflow.defn(name=workflow_types.PIPELINE_WORKFLOW)
class PipelineWorkflow:
    @workflow.init
    def __init__(self, run: RunRef) -> None:
        self.ref, self.plan = run, RunProgress()
        self.children: dict[ChildWorkflow, asyncio.Task[None]] = {}
        self.verbs: list[str] = []
        self.woken = True

    @workflow.run
    async def run(self, run: RunRef) -> RunProgress:
        try:
            while await self.wait_for_news():
                await self.advance()
                if workflow.info().is_continue_as_new_suggested() and not self.verbs:
                    workflow.continue_as_new(run)
        except asyncio.CancelledError:  # the UI's Cancel means `abort`
            await self.obey("abort")
            raise
        return self.plan

    async def advance(self) -> None:
        self.woken = False
        while self.verbs:
            await self.obey(self.verbs.pop(0))
        self.plan = await workflow.execute_local_activity(
            workflow_types.ADVANCE, self.ref, result_type=RunProgress, **policies.RECORD
        )
        for child in self.plan.children:
            if child not in self.children:
                self.children[child] = asyncio.create_task(self.attend(child))
        if self.plan.chore:
            chore = workflow.start_activity(self.plan.chore, self.ref, **policies.FORGE)
            await workflow.wait_condition(lambda: chore.done() or bool(self.verbs))
            chore.cancel()
            self.woken = True

    async def wait_for_news(self) -> bool:
        """After a bad end, that is a retry. False ends the workflow."""
        seconds = {"running": None, "completed": 0.0}.get(
            self.plan.state, self.plan.retry_window_seconds
        )
        with contextlib.suppress(TimeoutError):
            if seconds != 0:
                await workflow.wait_condition(self.has_news, timeout=seconds)
        return self.has_news()

    async def attend(self, child: ChildWorkflow) -> None:
        """However the child ends, the store says what came of its step."""
        ref: TurnRef | TaskRef = TurnRef(invocation=child.invocation)
        kind, name = workflow_types.INVOCATION_WORKFLOW, f"invocation/{child.invocation}"
        if child.task_id:
            kind, name, ref = (
                workflow_types.TASK_STEP_WORKFLOW,
                f"step/{child.task_id}",
                TaskRef(task_id=child.task_id),
            )
        try:
            await workflow.execute_child_workflow(
                kind,
                ref,
                id=name,
                static_summary=child.step,
                parent_close_policy=workflow.ParentClosePolicy.ABANDON,
            )
        except (
            ChildWorkflowError,
            WorkflowAlreadyStartedError,
        ):  # ended in the UI, or an earlier run's and still going
            await workflow.sleep(2)
        del self.children[child]
        self.woken = True

    async def obey(self, verb: str) -> None:
        order = RunVerb(run_id=self.ref.run_id, verb=verb)
        await workflow.execute_local_activity(
            workflow_types.STEER_RUN, order, **policies.RECORD | {"summary": verb}
        )

    def has_news(self) -> bool:
        return self.woken or bool(self.verbs)

    @workflow.signal(name=workflow_types.WAKE_SIGNAL, description="Reread the run from the store.")
    def wake(self, *_arguments: Any) -> None:
        self.woken = True

    @workflow.signal(name="abort", description="Ends every running step.")
    def abort(self, *_arguments: Any) -> None:
        self.verbs.append("abort")

    @workflow.signal(name="retry", description="Runs the unfinished steps again.")
    def retry(self, *_arguments: Any) -> None:
        self.verbs.append("retry")

    @workflow.query(name="status")
    def status(self) -> RunProgress:
        return self.plan


@workflow.defn(name=workflow_types.TASK_STEP_WORKFLOW)
class TaskStepWorkflow:
    """A coding agent's step. Its task has a workflow of its own, which can outlast it by days of review."""

    @workflow.run
    async def run(self, task: TaskRef) -> None:
        await workflow.execute_activity(workflow_types.AWAIT_TASK, task, **policies.HEARTBEATING)
