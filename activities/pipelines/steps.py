"""The activities of the Pipeline workflow: advancing a run, steering it, and awaiting a task."""

from datetime import UTC, datetime
from typing import Any, Literal, Protocol

from temporalio import activity

from activities.heartbeat import heartbeating
from activities.pipelines import review_steps
from activities.pipelines.step_scheduler import StepScheduler, due_review_activity
from adapters import disk
from adapters.dependencies import HasConfig, HasDataFolder, HasRepos, HasStore, HasWorker
from adapters.git.runner import GitError
from adapters.store.transaction import Transaction
from domain import workflow_names
from domain.errors import NotFound, Refusal
from domain.pipelines.run import Run
from domain.workflow_types import ChildWorkflow, RunRef, RunReport, RunVerb, TaskRef


class _Needs(HasConfig, HasDataFolder, HasRepos, HasStore, HasWorker, Protocol):
    pass


class PipelineActivities:
    """The activities of the Pipeline and TaskStep workflows."""

    def __init__(self, resources: _Needs) -> None:
        self._resources = resources

    @activity.defn(name=workflow_names.ADVANCE)
    async def advance(self, ref: RunRef) -> RunReport:
        """Ends the finished steps, starts the ready ones, and returns what to wait for."""
        store = self._resources.store
        config = self._resources.config
        try:
            run = await store.runs.get(ref.run_id)
        except NotFound:
            return RunReport(state="failed")
        review_outputs = await self._review_outputs(run)
        children: list[ChildWorkflow] = []
        # A process of the first release wakes no run when a task ends.
        tasks_wake_it = store.presence.peers.all_are_current

        def schedule(transaction: Transaction, run: Run) -> Run:
            data = self._resources.data
            scheduler = StepScheduler(config, data, transaction, run, review_outputs, tasks_wake_it)
            scheduler.advance()
            children.extend(scheduler.children)
            return scheduler.run

        run = await store.runs.change(ref.run_id, schedule)
        return RunReport(
            state=run.state,
            children=tuple(children),
            chore=due_review_activity(run),
            retry_window_seconds=config.orchestrator.retry_window_hours * 3600,
            tasks_wake_it=tasks_wake_it,
            hold_seconds=_seconds_until_a_hold_ends(run),
            details=self._resources.describer.run_details(run),
        )

    @activity.defn(name=workflow_names.STEER_RUN)
    async def steer(self, order: RunVerb) -> str:
        """Aborts or retries the run, and returns a sentence for the workflow's history."""
        runs = self._resources.store.runs
        try:
            verb: Literal["abort", "retry"] = "abort" if order.verb == "abort" else "retry"
            run = await runs.steer(order.run_id, verb, by=None)
        except (Refusal, NotFound) as refusal:
            return f"Refused. {refusal}"
        return f"Done. The run is {run.state}."

    @activity.defn(name=workflow_names.AWAIT_TASK)
    async def await_task(self, ref: TaskRef) -> None:
        """Waits until a step's task has settled. Only a run from before an upgrade needs this."""
        async with heartbeating():
            await self._resources.store.tasks.until(ref.task_id, lambda task: task.settled)

    async def _review_outputs(self, run: Run) -> dict[str, Any]:
        """Returns the outputs of a code review's answered steps. Fails the run if git fails."""
        if not run.review:
            return {}
        try:
            return await review_steps.step_outputs(self._resources, run)
        except (GitError, OSError) as error:
            disk.raise_if_full(error)
            reason = f"The findings could not be checked: {error}"

            def fail(_: Transaction, latest: Run) -> Run:
                if latest.state != "running":
                    return latest
                return latest.aborted().but(state="failed", error=reason)

            await self._resources.store.runs.change(run.id, fail)
            return {}


def _seconds_until_a_hold_ends(run: Run) -> float | None:
    """Returns when the first step that is on hold may go on. A task keeps its own timer."""
    ends = [step.hold.until for step in run.steps.values() if step.hold and not step.task_id]
    return max(0.1, (min(ends) - datetime.now(UTC)).total_seconds()) if ends else None
