"""The routes by which an agent reads its task, asks a person, and reports its result."""

import contextlib
from collections.abc import Iterator
from typing import Literal

from fastapi import APIRouter, Request, Response

from api.app_state import Service, TheService
from api.authentication import TaskOfCaller, server_url
from api.bodies import openapi_body, read_model
from api.errors import PROBLEMS, problem, route_class_rendering
from domain.errors import Malformed, Refusal
from domain.task.attempt import Claim
from domain.task.model import Task
from domain.task.states import State
from domain.values import NonBlank, Text, Value
from services import attempts
from services.principals import AttemptAgent


def _render_error(status: int, detail: str) -> Response:
    return problem(400 if status == 422 else status, detail)


router = APIRouter(route_class=route_class_rendering(_render_error), responses=PROBLEMS)

Status = Literal["Queued", "Running", "Completed", "Failed"]

# Every other state reads as "Failed".
_STATUSES: dict[State, Status] = {
    State.WAITING: "Queued",
    State.QUEUED: "Queued",
    State.ASSIGNED: "Running",
    State.RUNNING: "Running",
    State.IN_REVIEW: "Completed",
    State.COMPLETED: "Completed",
}


class Assignment(Value):
    """A task as its agent sees it."""

    status: Status
    description: str
    git_user_name: str
    git_user_email: str
    git_repo_url: str
    git_branch: str


class Completion(Value):
    """An agent's report that it has done its task."""

    description: Text


class Inquiry(Value):
    """An agent's question for a person."""

    inquiry: NonBlank


class Surrender(Completion):
    """An agent's report that it could not do its task."""

    reason: Literal["TechnicalIssues", "TaskIssues", "ProblemSolving"] | None = None


@router.get("/agent/task")
async def get_task(task: TaskOfCaller, service: TheService, request: Request) -> Assignment:
    """Returns what the agent is to do, and where it is to push."""
    settings = service.config.orchestrator
    briefing = await service.tasks.briefing(task)
    return Assignment(
        status=_STATUSES.get(task.state, "Failed"),
        description=briefing.whole,
        git_user_name=settings.git_user_name,
        git_user_email=settings.git_user_email,
        git_repo_url=f"{server_url(request, service)}/git/{task.alias}.git",
        git_branch=task.branch,
    )


@router.post(
    "/agent/task/complete", response_class=Response, openapi_extra=openapi_body(Completion)
)
async def complete(task: TaskOfCaller, service: TheService, request: Request) -> Response:
    """Records the agent's claim that the task is done."""
    body = await read_model(request, service.config.limits, Completion)
    return await _report(service, task, Claim(success=True, description=body.description))


@router.post("/agent/task/fail", response_class=Response, openapi_extra=openapi_body(Surrender))
async def fail(task: TaskOfCaller, service: TheService, request: Request) -> Response:
    """Records that the agent has given up."""
    body = await read_model(request, service.config.limits, Surrender)
    claim = Claim(success=False, description=body.description, reason=body.reason)
    return await _report(service, task, claim)


@router.post("/agent/inquiry", openapi_extra=openapi_body(Inquiry))
async def inquire(task: TaskOfCaller, service: TheService, request: Request) -> str:
    """Shows the question on the task, and waits for a person's reply."""
    body = await read_model(request, service.config.limits, Inquiry)
    caller = AttemptAgent.of(task)
    with _refusal_as_400():
        # The body has been read, so the next thing that the request receives is its disconnect.
        return await attempts.ask_person(
            service.store, service.closing, caller, task, body.inquiry, request.receive
        )


async def _report(service: Service, task: Task, claim: Claim) -> Response:
    caller = AttemptAgent.of(task)
    with _refusal_as_400():
        await attempts.report_result(service.store, service.closing, caller, task, claim)
    return Response()


@contextlib.contextmanager
def _refusal_as_400() -> Iterator[None]:
    """Turns a refusal into a 400, which is this contract's answer when the task is not running."""
    try:
        yield
    except Refusal as refusal:
        raise Malformed(str(refusal)) from None
