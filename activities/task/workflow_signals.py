"""The task workflow's two short activities: rereading its task, and applying a signalled verb."""

import contextlib
import logging
import sys
from typing import Protocol

from temporalio import activity

from adapters.dependencies import HasEngine, HasStore, HasWorker
from domain.errors import BadInput, NotFound, Refusal
from domain.signals import operation_workflow_of
from domain.task.commands import Halt
from domain.task.states import State
from domain.workflow_names import ADMIT, APPLY_VERB
from domain.workflow_types import TaskRef, TaskReport, VerbSignal
from services import steering
from services.principals import OPERATOR

log = logging.getLogger("shiftboss")


class _Needs(HasStore, HasEngine, HasWorker, Protocol):
    """What these activities need."""


class SignalActivities:
    """The activities that a task's workflow runs when it starts or gets a signal."""

    def __init__(self, resources: _Needs) -> None:
        self._resources = resources
        self._store = resources.store

    @activity.defn(name=ADMIT)
    async def admit(self, ref: TaskRef) -> TaskReport:
        """Lets the task move on if it can, and returns its progress for the workflow to act on."""
        run_id = activity.info().workflow_run_id or ""
        await self._abort_if_terminated(ref.task_id, run_id)
        try:
            task = await self._store.tasks.admit(ref.task_id, run_id)
        except NotFound:
            log.warning("The store has no task %s, so its workflow ends.", ref.task_id)
            return TaskReport(state=State.LOST, version=sys.maxsize)
        return self._resources.progress(task).but(profile=self._resources.describer.profile(task))

    @activity.defn(name=APPLY_VERB)
    async def obey(self, order: VerbSignal) -> str:
        """Applies a verb that came as a signal, and says how that went.

        A signal has no answer, so a refusal is this activity's result, which the Temporal UI shows.
        Whoever can send a signal has access to the engine, and so counts as an operator.
        """
        try:
            task = await steering.steer_by_signal(self._store, OPERATOR, order)
        except (Refusal, BadInput, NotFound) as refusal:
            return f"Refused. {refusal}"
        if task.is_busy:
            return f"Started. The workflow {operation_workflow_of(task)} does it."
        return f"Done. The task is {task.state}."

    async def _abort_if_terminated(self, task_id: str, run_id: str) -> None:
        """Aborts the task if someone terminated its previous workflow run.

        Temporal runs no workflow code on termination, so the next run has to clean up. A task
        whose accepted commit was only being delivered again has no agent to abort, and goes on.
        """
        previous_run_id = await self._store.tasks.run_id(task_id)
        if not previous_run_id or previous_run_id == run_id:
            return
        if await self._resources.engine.was_terminated(task_id, previous_run_id):
            task = await self._store.tasks.get(task_id)
            if (task.stage or task.hold) and task.attempt.redelivered_from:
                return
            abort = Halt(verb="abort", reason="Its workflow was terminated in Temporal.")
            with contextlib.suppress(Refusal):
                await self._store.tasks.record(task_id, abort)
