"""The routes by which a member reports its task's status and its receipt."""

from typing import Annotated, Literal

from fastapi import APIRouter, Request
from pydantic import Field

from api.app_state import Service, TheService
from api.bodies import openapi_body, read_model
from api.fleet import wiring
from api.fleet.access import AnyMember, Caller, Puller
from api.fleet.errors import Route
from api.fleet.views import FleetTask, show
from api.task_lookup import TaskByName
from domain.errors import BadInput
from domain.fleet import Status, status_of
from domain.task.attempt import Claim
from domain.task.model import Task
from domain.text import claim_text
from domain.values import Name, Text, Value
from domain.workflow_types import Artifact

router = APIRouter(route_class=Route)


class StatusChange(Value):
    """A member's report of its task's new status."""

    status: Status
    agent_id: Name | None = Field(
        None, description="With it, a member that has lost the task is told so."
    )


class Receipt(Value):
    """A member's own account of how its attempt ended."""

    task_id: Name
    agent_id: Name
    status: Literal["completed", "failed", "partial"]
    duration_seconds: Annotated[float, Field(ge=0)] = 0
    summary: Text = ""
    artifacts: Annotated[tuple[Artifact, ...], Field(max_length=200)] = ()
    error: Text | None = None

    @property
    def claim(self) -> Claim:
        """The account as a claim, which Shiftboss has yet to check."""
        description = claim_text("\n".join(filter(None, [self.error, self.summary])))
        return Claim(
            success=self.status == "completed", description=description, reason=self.status
        )


class Outcome(Value):
    """The answer to a receipt."""

    task_id: str
    status: Status


@router.post("/tasks/{id}/status", openapi_extra=openapi_body(StatusChange))
async def set_status(
    caller: Puller, task: TaskByName, service: TheService, request: Request
) -> FleetTask:
    """Moves a task to the status that its member reports."""
    body = await read_model(request, service.config.limits, StatusChange)
    reports = wiring.fleet_reports(service)
    task = await reports.set_status(caller.principal, task, body.status, body.agent_id)
    return await show(service, task)


@router.post("/tasks/{id}/complete", openapi_extra=openapi_body(Receipt))
async def complete(
    caller: AnyMember, task: TaskByName, service: TheService, request: Request
) -> Outcome:
    """Takes a task's receipt. Answers once the task has ended or is in review, or after 60 s."""
    receipt = await read_model(request, service.config.limits, Receipt)
    if receipt.task_id not in (task.id, task.alias):
        raise BadInput(f"The receipt is for `{receipt.task_id}`, and the route for `{task.id}`.")
    return await _submit_receipt(service, caller, task, receipt)


@router.post("/receipts", openapi_extra=openapi_body(Receipt))
async def submit(caller: AnyMember, service: TheService, request: Request) -> Outcome:
    """Takes a receipt for the task that its body names, as `/tasks/{id}/complete` does."""
    receipt = await read_model(request, service.config.limits, Receipt)
    task = await service.find(receipt.task_id)
    return await _submit_receipt(service, caller, task, receipt)


async def _submit_receipt(
    service: Service, caller: Caller, task: Task, receipt: Receipt
) -> Outcome:
    task = await wiring.fleet_reports(service).submit_receipt(
        caller.principal, task, receipt.agent_id, receipt.claim, receipt.artifacts
    )
    return Outcome(task_id=task.id, status=status_of(task))
