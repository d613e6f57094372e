"""Takes in what a fleet member reports about its task: a new status, or its receipt."""

import time
from collections.abc import Callable, Sequence
from typing import Protocol

from adapters.engine.client import Engine
from adapters.store.store import Store
from domain.errors import BadInput, Refusal, Unavailable
from domain.fleet import Status, status_of
from domain.task.attempt import Claim
from domain.task.commands import Halt, MemberFinished, MemberStarted
from domain.task.model import Task
from domain.task.states import Stage, State
from domain.task.thread import entry
from domain.text import shorten
from domain.workflow_types import Artifact, Artifacts
from services.fleet_rights import has_operator_rights, holder_of, member_id_of, require_access
from services.principals import AttemptAgent, FleetMember, Principal, name_of

_ANSWER_SECONDS = 60
_VALIDATION_SECONDS = 45
_AT_WORK = (State.ASSIGNED, State.RUNNING, State.IN_REVIEW)


class TaskWaiter(Protocol):
    """Waits for a task to change, and checks that a worker is there to change it."""

    async def wait(self, name: str, seconds: float, holds: Callable[[Task], bool], /) -> Task:
        """Returns the task once `holds` is true of it, or as it is after `seconds`."""

    async def require_worker(self) -> None:
        """Raises Unavailable if no worker is running."""


class FleetReports:
    """The use cases by which a member says how its task is going."""

    def __init__(self, store: Store, engine: Engine, waiter: TaskWaiter) -> None:
        self._store = store
        self._engine = engine
        self._waiter = waiter

    async def set_status(
        self, principal: Principal, task: Task, status: Status, member_id: str | None = None
    ) -> Task:
        """Moves a task to the status that its member reports. A repeat changes nothing.

        `member_id` is the name that the sender gives for itself, if it gives one.
        """
        if task.spec.mode != "http_pull":
            raise BadInput(
                f"Task {task.id} is not in http_pull mode, so Shiftboss keeps its status."
            )
        _require_holder(principal, task, member_id)
        if status == status_of(task):
            return task
        _require_right_to_change(principal, task, status, member_id)
        return await self._change_status(task, status, _sender(principal, member_id))

    async def submit_receipt(
        self,
        principal: Principal,
        task: Task,
        member_id: str,
        claim: Claim,
        artifacts: Sequence[Artifact] = (),
    ) -> Task:
        """Ends a member's attempt with its claim, provided that the artifacts it names exist.

        Returns the task once it has ended or is in review, or as it is after 60 s.
        """
        deadline = time.monotonic() + _ANSWER_SECONDS
        _require_holder(principal, task, member_id)
        if task.state not in _AT_WORK:
            raise Refusal(f"Task {task.id} is {status_of(task)}, and takes no receipt.")
        await self._waiter.require_worker()
        if artifacts:
            await self._validate(task, artifacts)
        return await self._finish(task, claim, deadline, _sender(principal, member_id))

    async def _change_status(self, task: Task, status: Status, by: str) -> Task:
        tasks = self._store.tasks
        if status == "cancelled" and not task.state.ended:
            return await tasks.command(
                task.id, Halt(verb="stop", reason="Its member cancelled it."), by=by
            )
        if task.state not in _AT_WORK:
            raise _invalid_change(task, status)
        if status == "running":
            if task.state is State.IN_REVIEW:
                task = await self._resume_from_review(task)
            return await tasks.command(task.id, MemberStarted(attempt=task.attempt_number))

        claim = Claim(success=status != "failed", description=f"Its member reported `{status}`.")
        if status == "review_pending":
            finished = MemberFinished(attempt=task.attempt_number, claim=claim, for_review=True)
            return await tasks.command(task.id, finished, by=by)
        if status in ("completed", "failed"):
            return await self._finish(task, claim, time.monotonic() + _ANSWER_SECONDS, by)
        raise _invalid_change(task, status)

    async def _resume_from_review(self, task: Task) -> Task:
        """Gives a task in review back to its member as a new attempt, once the last has ended."""
        idle = await self._waiter.wait(task.id, _ANSWER_SECONDS, lambda now: now.stage is None)
        is_resumable = idle.state is State.IN_REVIEW and idle.current and idle.attempt.self_run
        if not is_resumable or not idle.attempt.claimant:
            raise _invalid_change(task, "running")
        return await self._store.fleet.resume(idle, idle.attempt.claimant)

    async def _validate(self, task: Task, artifacts: Sequence[Artifact]) -> None:
        """Has a worker look for the artifacts, and raises if any is not as the member says."""
        shortened = tuple(
            artifact.but(description=shorten(artifact.description or "", 200))
            for artifact in artifacts
        )
        result = await self._engine.validate(
            Artifacts(task_id=task.id, artifacts=shortened), _VALIDATION_SECONDS
        )
        if result.unavailable:
            raise Unavailable(
                f"The artifacts could not be checked, so nothing has changed. {result.unavailable}"
            )
        if result.problems:
            raise BadInput(" ".join(result.problems))

    async def _finish(self, task: Task, claim: Claim, deadline: float, by: str) -> Task:
        """Records the member's claim, and waits until the deadline for the attempt's outcome."""
        attempt = task.attempt_number

        def has_outcome(now: Task) -> bool:
            return now.settled or now.attempt_number != attempt or now.stage in (None, Stage.CLEAN)

        await self._waiter.wait(task.id, _seconds_until(deadline), _can_take_claim)
        finished = MemberFinished(attempt=attempt, claim=claim)
        task = await self._store.tasks.command(task.id, finished, by=by)
        if claim.description:
            entries = {f"receipt/{task.version}": entry("assistant", claim.description)}
            await self._store.threads.add(task, entries)
        return await self._waiter.wait(task.id, _seconds_until(deadline), has_outcome)


def _sender(principal: Principal, member_id: str | None) -> str:
    """Returns who is reporting. A member with a shared token is known only by the name it gives."""
    return name_of(FleetMember(member_id) if member_id else principal)


def _require_holder(principal: Principal, task: Task, member_id: str | None) -> None:
    """Refuses a report from a member that does not hold the task, or that has lost it."""
    require_access(principal, task)
    holder = holder_of(task)
    if not holder:
        return
    for sender in (member_id, member_id_of(principal)):
        if sender and (sender != holder or task.attempt.forsaken):
            raise Refusal(f"Task {task.id} is not assigned to `{sender}`.")


def _require_right_to_change(
    principal: Principal, task: Task, status: Status, member_id: str | None
) -> None:
    """Refuses a new status that may come from a member other than the task's holder.

    The contract's own form of this call does not say who sends it.
    """
    holder = holder_of(task) if task.stage else None
    is_identified = member_id or member_id_of(principal) or isinstance(principal, AttemptAgent)
    has_changed_hands = holder and any(member != holder for member in task.lost_members)
    if has_changed_hands and not is_identified and status != "running":
        raise Refusal(f"Task {task.id} has changed hands. Send `agent_id`, or your registry token.")
    may_cancel = holder or has_operator_rights(principal) or task.state is State.IN_REVIEW
    if status == "cancelled" and not may_cancel:
        raise Refusal(f"Task {task.id} is assigned to nobody, so no member can cancel it.")


def _can_take_claim(task: Task) -> bool:
    """Says whether the task is past any stage during which a member's claim would be refused."""
    if task.state is State.IN_REVIEW:
        return task.stage is None
    return task.stage is not Stage.PREPARE or task.attempt.self_run


def _invalid_change(task: Task, status: Status) -> Refusal:
    return Refusal(f"A task that is {status_of(task)} cannot become {status}.")


def _seconds_until(deadline: float) -> float:
    return max(deadline - time.monotonic(), 0)
