"""Moves a run on, in one transaction: ends the finished steps, and starts those that are ready.

A step whose agent needs a clone runs as a task. Any other step runs as one or more invocations.
"""

import json
from datetime import UTC, datetime
from typing import Any

from activities.pipelines import review_steps
from adapters.data_folder import DataFolder
from adapters.store import invocations, key_budgets, runs, task_rows
from adapters.store.task_creation import add_task
from adapters.store.transaction import Transaction
from domain import workflow_ids, workflow_names
from domain.access.names import Author
from domain.agents.invocation import Invocation, as_object, fill_template
from domain.config import Config
from domain.errors import Overloaded, ShiftbossError, Unavailable
from domain.parsing import parse
from domain.pipelines.run import ROOM, Run, StepRun, label_for
from domain.task.commands import Reply, Retry
from domain.task.request import NewTask
from domain.task.states import State
from domain.text import storable
from domain.workflow_types import ChildWorkflow
from services.task_drafts import draft_task


def due_review_activity(run: Run) -> str | None:
    """Returns the activity that a code review needs now, before or after its steps, if any."""
    if run.state != "running" or not run.review:
        return None
    if not run.review.commit:
        return workflow_names.OPEN_REVIEW
    is_unposted = run.review.post and not run.review.is_closed
    if is_unposted and all(step.state == "completed" for step in run.steps.values()):
        return workflow_names.POST_REVIEW
    return None


class StepScheduler:
    """One pass over a run's steps.

    After `advance`, `run` is the run to store, and `children` are the workflows to wait for.
    `review_outputs` are worked out beforehand, because checking a review's findings needs git.
    Unless `may_wait_for_room`, a step fails if `limits.open_tasks` leaves no room for its task.
    """

    def __init__(
        self,
        config: Config,
        data: DataFolder,
        transaction: Transaction,
        run: Run,
        review_outputs: dict[str, Any],
        may_wait_for_room: bool,
    ) -> None:
        self._config = config
        self._data = data
        self._transaction = transaction
        self._connection = transaction.connection
        self._review_outputs = review_outputs
        self._may_wait_for_room = may_wait_for_room
        self.run = run
        self.children: list[ChildWorkflow] = []

    def advance(self) -> None:
        """Updates the running steps, starts the ready ones, and ends a run with no work left."""
        if self.run.state != "running" or due_review_activity(self.run):
            return
        for name, step in self.run.steps.items():
            if step.state == "running":
                check = self._check_task if step.task_id else self._check_invocations
                self.run = self.run.with_step(name, check(name, step))
        self.run = self.run.with_ready_started(self._start)
        if not self.run.has_work_left and not due_review_activity(self.run):
            self.run = self.run.ended()

    def _check_invocations(self, name: str, step: StepRun) -> StepRun:
        """Returns the step as its invocations leave it: running, ended, or due for a retry."""
        parts = [invocations.load(self._connection, part_id) for part_id in step.invocations]
        running = [part for part in parts if part.state == "running"]
        error = next((part.error for part in parts if part.error), None)
        # A review's step can answer after the outputs were worked out. Waiting for one of its
        # ended invocations brings another pass at once.
        lacks_output = bool(self.run.review) and not error and name not in self._review_outputs
        if running:
            return self._await_invocations(name, step, running)
        if lacks_output:
            self.children.append(ChildWorkflow(step=name, invocation=step.invocations[0]))
            return step

        if error:
            # A retry keeps the parts that succeeded, so their tokens are counted only then.
            step = step.but(tokens=sum((part.tokens for part in parts if part.error), step.tokens))
            may_retry = step.tries <= (step.settings.max_retries or 0)
            return step.but(state="pending") if may_retry else step.ended("failed", error)
        step = step.but(tokens=sum((part.tokens for part in parts), step.tokens))
        output = self._review_outputs.get(name) or _as_output(parts[0].output)
        return self._complete(name, step, output)

    def _await_invocations(self, name: str, step: StepRun, running: list[Invocation]) -> StepRun:
        """Gives each invocation a workflow unless it is on hold, and returns the step."""
        holds = []
        for part in running:
            if part.hold and not key_budgets.is_over(self._connection, part.hold, part.owner):
                holds.append(part.hold)
            else:
                self.children.append(ChildWorkflow(step=name, invocation=part.id))
        soonest = min(holds, key=lambda hold: hold.until, default=None)
        return step.waiting(soonest.waiting_for if soonest else None, soonest)

    def _check_task(self, name: str, step: StepRun) -> StepRun:
        """Returns the step as its task leaves it: running, completed or failed."""
        task = task_rows.load(self._connection, step.task_id or "")
        if not task.settled:
            self.children.append(ChildWorkflow(step=name, task_id=task.id))
            return step.waiting(task.waiting_for, task.hold)
        if not task.state.is_success:
            return step.ended("failed", task.error or f"Its task ended as {task.state}.")
        summary = task.receipt.summary if task.receipt else ""
        return self._complete(name, step, _as_output(summary))

    def _complete(self, name: str, step: StepRun, output: object) -> StepRun:
        runs.put(self._connection, self.run, runs.output_of(name), output)
        return step.ended("completed")

    def _start(self, run: Run, name: str) -> StepRun:
        """Starts a try of the step. A step that cannot be started fails, or waits for room."""
        self.run = run
        step = run.steps[name]
        started_at = step.started_at or datetime.now(UTC)
        started = step.waiting(None).but(state="running", tries=step.tries + 1)
        started = started.but(started_at=started_at)
        try:
            agent = self._config.agent(step.settings.agent)
            if agent.needs_a_clone and not self.run.review:
                return self._check_task(name, self._start_task(name, started))
            return self._check_invocations(name, self._start_invocations(name, started))
        except Unavailable:
            raise
        except ShiftbossError as error:
            if isinstance(error, Overloaded) and self._may_wait_for_room:
                return step.waiting(ROOM)
            return started.ended("failed", str(error))

    def _start_invocations(self, name: str, step: StepRun) -> StepRun:
        """Adds an invocation for each of the step's messages.

        An invocation that succeeded on an earlier try is kept.
        """
        settings = step.settings
        timeout = settings.timeout_seconds or self._config.agent(settings.agent).timeout_seconds
        fields = {"agent": settings.agent, "run_id": self.run.id, "seconds_left": timeout}
        fields["owner"] = self.run.owner
        if self.run.review:
            own_fields, messages = review_steps.step_messages(self._connection, self.run, name)
        else:
            inputs = self._inputs(step)
            own_fields = {"variables": inputs["trigger"] | inputs}
            paragraphs = [fill_template(settings.prompt or "", inputs), _as_text(inputs)]
            messages = ["\n\n".join(paragraph for paragraph in paragraphs if paragraph)]

        ids = dict(enumerate(step.invocations))
        for index, message in enumerate(messages):
            earlier_id = ids.get(index)
            if not earlier_id or invocations.load(self._connection, earlier_id).error:
                invocation = Invocation.model_validate(fields | own_fields)
                invocations.add(self._connection, invocation, storable(message))
                ids[index] = invocation.id
        return step.but(invocations=tuple(ids.values()))

    def _start_task(self, name: str, step: StepRun) -> StepRun:
        """Creates the step's task, or retries the task that an earlier try created."""
        inputs = self._inputs(step)
        if step.task_id:
            task = task_rows.load(self._connection, step.task_id)
            if not task.deleted:
                if task.state.ended and task.state is not State.COMPLETED:
                    self._transaction.apply(task, Retry(message=_as_text(inputs)))
                    # The signal has no message, because the run's inputs stay out of histories.
                    run_workflow = workflow_ids.pipeline_workflow_id(self.run.id)
                    task_workflow = workflow_ids.task_workflow_id(task.id)
                    self._transaction.signal(task_workflow, "retry", by=run_workflow)
                return step
        return step.but(task_id=self._create_task(name, step, inputs))

    def _create_task(self, name: str, step: StepRun, inputs: dict[str, Any]) -> str:
        """Creates a task for the step, and returns its id.

        The inputs are never filled into a script, where they would be run. They reach it as a
        message.
        """
        settings = step.settings
        is_script = self._config.agent(settings.agent).harness == "shell"
        prompt = settings.prompt if is_script else fill_template(settings.prompt or "", inputs)
        fields = settings.model_dump(include={"agent", "checks", "timeout_seconds", "max_retries"})
        fields |= {
            "prompt": storable(prompt or _as_text(inputs)),
            "title": f"{self.run.pipeline}: {name}",
            "repo": settings.repo or inputs["trigger"].get("repo"),
            "labels": [label_for(self.run.id), *self.run.labels],
            "auto_merge": False,  # a later step may be there to review this one
        }
        request = parse(NewTask, fields, f"The step `{name}`")
        alias = task_rows.unused_alias(self._connection)
        draft = draft_task(
            request, self._config, self._data, alias, author=Author(name=self.run.owner)
        )
        draft = draft.but(spec=draft.spec.but(checks_source="config"))
        task = add_task(self._transaction, draft, request.prompt, self._config.limits.open_tasks)
        if prompt:
            self._transaction.apply(task, Reply(message=_as_text(inputs)))
        return task.id

    def _inputs(self, step: StepRun) -> dict[str, Any]:
        """Returns the run's trigger, and the outputs and tasks of the step's dependencies."""
        dependencies = step.settings.depends_on
        keys = [runs.TRIGGER, *map(runs.output_of, dependencies)]
        run_data = runs.data(self._connection, self.run, keys)
        inputs = {
            "trigger": run_data[runs.TRIGGER],
            "steps": {name: run_data[runs.output_of(name)] for name in dependencies},
        }
        tasks = {}
        for name in dependencies:
            if task_id := self.run.steps[name].task_id:
                task = task_rows.load(self._connection, task_id)
                tasks[name] = {"id": task.id, "branch": task.branch}
        if tasks:
            inputs["tasks"] = tasks
        return inputs


def _as_output(answer: str) -> dict[str, Any]:
    """Returns the JSON object in an agent's answer, or else the answer under the key `text`."""
    parsed = as_object(answer)
    return {"text": answer} if parsed is None else parsed


def _as_text(inputs: dict[str, Any]) -> str:
    return storable(json.dumps(inputs, ensure_ascii=False))
