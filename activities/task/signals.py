"""The workflow's two short errands to the store: rereading its task, and applying a verb that came as a signal."""

import contextlib
import logging
import sys

from temporalio import activity

from adapters.resources import Resources
from domain.errors import BadInput, NotFound, Refusal
from domain.task.commands import Halt, from_verb
from domain.task.model import State
from domain.workflow_types import ADMIT, APPLY_VERB, Progress, TaskRef, VerbSignal

log = logging.getLogger("shiftboss")


class SignalActivities:
    def __init__(self, resources: Resources) -> None:
        self._resources, self._tasks = resources, resources.store.tasks

    @activity.defn(name=ADMIT)
    async def admit(self, ref: TaskRef) -> Progress:
        run_id = activity.info().workflow_run_id or ""
        previous = await self._tasks.run_id(ref.task_id)
        # Terminate runs no code, so the run that comes next does the clearing up.
        if (
            previous
            and previous != run_id
            and await self._resources.engine.was_terminated(ref.task_id, previous)
        ):
            with contextlib.suppress(Refusal):
                await self._tasks.record(
                    ref.task_id,
                    Halt(verb="abort", reason="Its workflow was terminated in Temporal."),
                )
        try:
            task = await self._tasks.admit(ref.task_id, run_id)
        except NotFound:
            log.warning("The store has no task %s, so its workflow ends.", ref.task_id)
            return Progress(state=State.LOST, version=sys.maxsize)
        return self._resources.progress(task)

    @activity.defn(name=APPLY_VERB)
    async def obey(self, order: VerbSignal) -> str:
        """A signal has no answer, so a refusal is the result, where the Temporal UI shows it."""
        message = order.message and order.message.replace("\0", "")
        try:
            task = await self._tasks.record(
                order.task_id, from_verb(order.verb, message), key=order.key
            )
        except (Refusal, BadInput, NotFound) as refusal:
            return f"Refused. {refusal}"
        return f"Done. The task is {task.state}."
