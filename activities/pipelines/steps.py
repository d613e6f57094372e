"""Moves a run on: takes the results of the steps that have ended, and starts those that are ready."""

import json
import secrets
from datetime import UTC, datetime
from typing import Any

from temporalio import activity

from activities.pipelines import code_review
from activities.task.context import heartbeating
from adapters.git.runner import GitError
from adapters.resources import Resources
from adapters.store import invocations, runs, task_rows
from adapters.store.tasks import add_task
from adapters.store.transaction import Transaction
from domain import workflow_types
from domain.agents.invocation import Invocation, as_object, fill
from domain.errors import NotFound, Refusal, ShiftbossError, Unavailable
from domain.parsing import parse
from domain.pipelines.run import Run, StepRun
from domain.task.commands import Reply, Retry
from domain.task.model import State
from domain.task.request import NewTask
from domain.text import storable
from domain.workflow_types import ChildWorkflow, RunProgress, RunRef, RunVerb, TaskRef
from services.submission import draft_task


class PipelineActivities:
    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    @activity.defn(name=workflow_types.ADVANCE)
    async def advance(self, ref: RunRef) -> RunProgress:
        store, children = self._resources.store, list[ChildWorkflow]()
        try:
            seen = await store.runs.get(ref.run_id)
        except NotFound:
            return RunProgress(state="failed")
        outputs = {}
        try:
            outputs = await code_review.outputs(self._resources, seen) if seen.review else {}
        except (GitError, OSError) as error:
            reason = f"The findings could not be checked: {error}"
            await store.runs.change(
                seen.id,
                lambda _, run: (
                    run.aborted().but(state="failed", error=reason)
                    if run.state == "running"
                    else run
                ),
            )

        def work(transaction: Transaction, run: Run) -> Run:
            moving = _Advance(self._resources, transaction, run, outputs)
            moving.go()
            children.extend(moving.children)
            return moving.run

        run = await store.runs.change(ref.run_id, work)
        window = self._resources.config.orchestrator.retry_window_hours * 3600
        return RunProgress(
            state=run.state,
            children=tuple(children),
            chore=_chore(run),
            retry_window_seconds=window,
        )

    @activity.defn(name=workflow_types.STEER_RUN)
    async def steer(self, order: RunVerb) -> str:
        try:
            run = await self._resources.store.runs.steer(
                order.run_id, "abort" if order.verb == "abort" else "retry"
            )
        except (Refusal, NotFound) as refusal:
            return f"Refused. {refusal}"
        return f"Done. The run is {run.state}."

    @activity.defn(name=workflow_types.AWAIT_TASK)
    async def await_task(self, ref: TaskRef) -> None:
        async with heartbeating():
            await self._resources.store.tasks.until(ref.task_id, lambda task: task.settled)


def _chore(run: Run) -> str | None:
    if run.state != "running" or not run.review:
        return None
    if not run.review.commit:
        return workflow_types.OPEN_REVIEW
    is_due = (
        run.review.post
        and not run.review.is_closed
        and all(step.state == "completed" for step in run.steps.values())
    )
    return workflow_types.POST_REVIEW if is_due else None


class _Advance:
    """One transaction. `outputs` are those of a review's steps, which take git to work out."""

    def __init__(
        self, resources: Resources, transaction: Transaction, run: Run, outputs: dict[str, Any]
    ) -> None:
        self.resources, self.transaction, self.connection = (
            resources,
            transaction,
            transaction.connection,
        )
        self.run, self.outputs = run, outputs
        self.children: list[ChildWorkflow] = []

    def go(self) -> None:
        if self.run.state != "running" or _chore(self.run):
            return
        for name, step in self.run.steps.items():
            if step.state == "running":
                self.run = self.run.with_step(
                    name, (self._task if step.task_id else self._invocations)(name, step)
                )
        while ready := self.run.ready:
            for name in ready:
                self.run = self.run.with_step(name, self._start(name, self.run.steps[name]))
        if not self.run.has_work_left and not _chore(self.run):
            self.run = self.run.ended()

    def _invocations(self, name: str, step: StepRun) -> StepRun:
        parts = [invocations.load(self.connection, one) for one in step.invocations]
        running = [one.id for one in parts if one.state == "running"]
        failure = next((one.error for one in parts if one.error), None)
        if running or (self.run.review and not failure and name not in self.outputs):
            self.children += [
                ChildWorkflow(step=name, invocation=one) for one in running or step.invocations[:1]
            ]
            return step
        step = step.but(
            tokens=sum((one.tokens for one in parts if one.error or not failure), step.tokens)
        )
        if failure:
            may_retry = step.tries <= (step.settings.max_retries or 0)
            return step.but(state="pending") if may_retry else step.ended("failed", failure)
        return self._complete(name, step, self.outputs.get(name) or _output(parts[0].output))

    def _task(self, name: str, step: StepRun) -> StepRun:
        task = task_rows.load(self.connection, step.task_id or "")
        if not task.settled:
            self.children.append(ChildWorkflow(step=name, task_id=task.id))
            return step
        if task.state not in (State.COMPLETED, State.IN_REVIEW):
            return step.ended("failed", task.error or f"Its task ended as {task.state}.")
        return self._complete(name, step, _output(task.receipt.summary if task.receipt else ""))

    def _complete(self, name: str, step: StepRun, output: object) -> StepRun:
        runs.put(self.connection, self.run, runs.output_of(name), output)
        return step.ended("completed")

    def _start(self, name: str, step: StepRun) -> StepRun:
        step = step.but(
            state="running", tries=step.tries + 1, started_at=step.started_at or datetime.now(UTC)
        )
        try:
            if (
                self.resources.config.agent(step.settings.agent).needs_a_clone
                and not self.run.review
            ):
                return self._task(name, self._start_task(name, step))
            return self._invocations(name, self._start_invocations(name, step))
        except Unavailable:
            raise
        except ShiftbossError as error:
            return step.ended("failed", str(error))

    def _start_invocations(self, name: str, step: StepRun) -> StepRun:
        """The parts that ended well on an earlier try are kept."""
        settings = step.settings
        seconds = (
            settings.timeout_seconds or self.resources.config.agent(settings.agent).timeout_seconds
        )
        blank = {"agent": settings.agent, "run_id": self.run.id, "seconds_left": seconds}
        if self.run.review:
            terms, messages = code_review.questions(self.connection, self.run, name)
        else:
            given = self._input(step)
            terms = {"variables": given["trigger"] | given}
            messages = [
                "\n\n".join(filter(None, [fill(settings.prompt or "", given), _as_text(given)]))
            ]
        names = [*step.invocations, *[""] * (len(messages) - len(step.invocations))]
        for number, message in enumerate(messages):
            if not names[number] or invocations.load(self.connection, names[number]).error:
                invocations.add(
                    self.connection,
                    new := Invocation.model_validate(blank | terms),
                    storable(message),
                )
                names[number] = new.id
        return step.but(invocations=tuple(names))

    def _start_task(self, name: str, step: StepRun) -> StepRun:
        """A script gets its input as a message, which is never run."""
        config, settings, given = self.resources.config, step.settings, self._input(step)
        if step.task_id and not (task := task_rows.load(self.connection, step.task_id)).deleted:
            if task.state.ended and task.state is not State.COMPLETED:
                self.transaction.to_wake.add(
                    self.transaction.apply(task, Retry(message=_as_text(given))).id
                )
            return step
        is_script = config.agent(settings.agent).harness == "shell"
        prompt = settings.prompt if is_script else fill(settings.prompt or "", given)
        asked = settings.model_dump(include={"agent", "checks", "timeout_seconds", "max_retries"})
        asked |= {
            "prompt": storable(prompt or _as_text(given)),
            "title": f"{self.run.pipeline}: {name}",
        }
        asked |= {
            "repo": settings.repo or given["trigger"].get("repo"),
            "labels": [f"run:{self.run.id}"],
        }
        request = parse(NewTask, asked, f"The step `{name}`")
        while task_rows.find(self.connection, alias := secrets.token_hex(4)):
            pass
        task = add_task(
            self.transaction,
            draft_task(request, config, self.resources.data, alias),
            request.prompt,
            config.limits.open_tasks,
        )
        if prompt:
            self.transaction.apply(task, Reply(message=_as_text(given)))
        return step.but(task_id=task.id)

    def _input(self, step: StepRun) -> dict[str, Any]:
        needed = step.settings.depends_on
        found = runs.data(self.connection, self.run, [runs.TRIGGER, *map(runs.output_of, needed)])
        given = {
            "trigger": found[runs.TRIGGER],
            "steps": {name: found[runs.output_of(name)] for name in needed},
        }
        tasks = {
            name: task_rows.load(self.connection, one)
            for name in needed
            if (one := self.run.steps[name].task_id)
        }
        return given | (
            {"tasks": {name: {"id": one.id, "branch": one.branch} for name, one in tasks.items()}}
            if tasks
            else {}
        )


def _output(answer: str) -> dict[str, Any]:
    found = as_object(answer)
    return {"text": answer} if found is None else found


def _as_text(given: dict[str, Any]) -> str:
    return storable(json.dumps(given, ensure_ascii=False))
