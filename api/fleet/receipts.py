"""What a member reports: its status, and its receipt."""

import time
from typing import Annotated, Literal

from fastapi import APIRouter, Request
from pydantic import Field

from api.authentication import TheTask
from api.bodies import documented, read_model
from api.fleet.access import AnyMember, Caller, Puller
from api.fleet.errors import Route
from api.fleet.views import FleetTask, Status, show, status_of
from api.service import Service, TheService
from domain.errors import BadInput, Refusal, Unavailable
from domain.task.commands import Halt, MemberFinished, MemberStarted
from domain.task.model import Claim, Stage, State, Task
from domain.task.thread import entry
from domain.text import fit_for_a_claim, shorten
from domain.values import Name, Text, Value
from domain.workflow_types import Artifact, Artifacts

router = APIRouter(route_class=Route)

_ANSWER_SECONDS = 60
_AT_WORK = (State.ASSIGNED, State.RUNNING, State.IN_REVIEW)


class StatusChange(Value):
    status: Status
    agent_id: Name | None = Field(
        None, description="With it, a member that has lost the task is told so."
    )


class Receipt(Value):
    task_id: Name
    agent_id: Name
    status: Literal["completed", "failed", "partial"]
    duration_seconds: Annotated[float, Field(ge=0)] = 0
    summary: Text = ""
    artifacts: Annotated[tuple[Artifact, ...], Field(max_length=200)] = ()
    error: Text | None = None

    @property
    def claim(self) -> Claim:
        said = fit_for_a_claim("\n".join(filter(None, [self.error, self.summary])))
        return Claim(success=self.status == "completed", description=said, reason=self.status)


class Outcome(Value):
    task_id: str
    status: Status


@router.post("/tasks/{id}/status", openapi_extra=documented(StatusChange))
async def set_status(
    caller: Puller, task: TheTask, service: TheService, request: Request
) -> FleetTask:
    given = await read_model(request, service.config.limits, StatusChange)
    if task.spec.mode != "http_pull":
        raise BadInput(f"Task {task.id} is not in http_pull mode, so Shiftboss keeps its status.")
    _check_sender(task, caller, given.agent_id)
    if given.status != status_of(task):
        _check_identity(task, caller, given)
        task = await _change_status(service, task, given.status)
    return await show(service, task)


@router.post("/tasks/{id}/complete", openapi_extra=documented(Receipt))
async def complete(
    caller: AnyMember, task: TheTask, service: TheService, request: Request
) -> Outcome:
    """Answers once the task has ended or is in review, or after 60 s."""
    receipt = await read_model(request, service.config.limits, Receipt)
    if receipt.task_id not in (task.id, task.alias):
        raise BadInput(f"The receipt is for `{receipt.task_id}`, and the route for `{task.id}`.")
    return await _take(service, task, caller, receipt)


@router.post("/receipts", openapi_extra=documented(Receipt))
async def submit(caller: AnyMember, service: TheService, request: Request) -> Outcome:
    receipt = await read_model(request, service.config.limits, Receipt)
    return await _take(service, await service.find(receipt.task_id), caller, receipt)


def _check_sender(task: Task, caller: Caller, named: str | None) -> None:
    caller.must_reach(task)
    holder = task.attempt.claimant.member if task.current and task.attempt.claimant else None
    for sender in filter(None, (named, caller.member) if holder else ()):
        if sender != holder or task.attempt.forsaken:
            raise Refusal(f"Task {task.id} is not assigned to `{sender}`.")


def _check_identity(task: Task, caller: Caller, given: StatusChange) -> None:
    """The contract's own form of this call does not say who sends it."""
    holder = task.attempt.claimant.member if task.stage and task.attempt.claimant else None
    is_anonymous = not (given.agent_id or caller.member or caller.task_id)
    if is_anonymous and holder and given.status != "running" and set(task.lost_members) - {holder}:
        raise Refusal(f"Task {task.id} has changed hands. Send `agent_id`, or your registry token.")
    if given.status == "cancelled" and not (
        holder or caller.is_operator or task.state is State.IN_REVIEW
    ):
        raise Refusal(f"Task {task.id} is assigned to nobody, so no member can cancel it.")


async def _change_status(service: Service, task: Task, status: Status) -> Task:
    number, invalid = (
        task.attempt_number,
        Refusal(f"A task that is {status_of(task)} cannot become {status}."),
    )
    if status == "cancelled" and not task.state.ended:
        return await service.tasks.command(
            task.id, Halt(verb="stop", reason="Its member cancelled it.")
        )
    if task.state not in _AT_WORK or status not in (
        "running",
        "review_pending",
        "completed",
        "failed",
    ):
        raise invalid
    if status == "running" and task.state is State.IN_REVIEW:
        task = await service.wait(task.id, _ANSWER_SECONDS, lambda now: now.stage is None)
        if task.state is not State.IN_REVIEW or not (
            task.current and task.attempt.self_run and task.attempt.claimant
        ):
            raise invalid
        number = (
            await service.resources.store.fleet.resume(task, task.attempt.claimant)
        ).attempt_number
    if status == "running":
        return await service.tasks.command(task.id, MemberStarted(attempt=number))
    claim = Claim(success=status != "failed", description=f"Its member reported `{status}`.")
    if status == "review_pending":
        return await service.tasks.command(
            task.id, MemberFinished(attempt=number, claim=claim, for_review=True)
        )
    return await _finish(service, task, claim, time.monotonic() + _ANSWER_SECONDS)


async def _take(service: Service, task: Task, caller: Caller, receipt: Receipt) -> Outcome:
    deadline = time.monotonic() + _ANSWER_SECONDS
    _check_sender(task, caller, receipt.agent_id)
    if task.state not in _AT_WORK:
        raise Refusal(f"Task {task.id} is {status_of(task)}, and takes no receipt.")
    await service.require_worker()
    if receipt.artifacts:
        brief = (
            one.but(description=shorten(one.description or "", 200)) for one in receipt.artifacts
        )
        found = await service.resources.engine.validate(
            Artifacts(task_id=task.id, artifacts=tuple(brief)), 45
        )
        if found.unavailable:
            raise Unavailable(
                f"The artifacts could not be checked, so nothing has changed. {found.unavailable}"
            )
        if found.problems:
            raise BadInput(" ".join(found.problems))
    task = await _finish(service, task, receipt.claim, deadline)
    return Outcome(task_id=task.id, status=status_of(task))


async def _finish(service: Service, seen: Task, claim: Claim, deadline: float) -> Task:
    def ready(now: Task) -> bool:
        if now.state is State.IN_REVIEW:
            return now.stage is None
        return now.stage is not Stage.PREPARE or now.attempt.self_run

    def decided(now: Task) -> bool:
        return (
            now.settled
            or now.attempt_number != seen.attempt_number
            or now.stage in (None, Stage.CLEAN)
        )

    await service.wait(seen.id, max(deadline - time.monotonic(), 0), ready)
    task = await service.tasks.command(
        seen.id, MemberFinished(attempt=seen.attempt_number, claim=claim)
    )
    if claim.description:
        said = {f"receipt/{task.version}": entry("assistant", claim.description)}
        await service.resources.store.threads.add(task, said)
    return await service.wait(task.id, max(deadline - time.monotonic(), 0), decided)
