"""An agent reads its task, and says how it went."""

from typing import Literal

from fastapi import APIRouter, Request, Response

from adapters.ports import is_loopback
from api.access import AgentsTask
from api.bodies import documented, read_model
from api.errors import answering, problem
from api.service import Service, TheService
from domain.commands import Claimed
from domain.errors import Malformed, Refusal
from domain.task import Claim, State, Task
from domain.text import redact, shorten
from domain.values import Text, Value

router = APIRouter(route_class=answering(lambda status, detail: problem(400 if status == 422 else status, detail)))

_LONGEST_CLAIM = 100_000


class Assignment(Value):
    status: Literal["Queued", "Running", "Completed", "Failed"]
    description: str
    git_user_name: str
    git_user_email: str
    git_repo_url: str
    git_branch: str


class Completion(Value):
    description: Text


class Surrender(Completion):
    reason: Literal["TechnicalIssues", "TaskIssues", "ProblemSolving"] | None = None


@router.get("/agent/task")
async def get_task(task: AgentsTask, service: TheService, request: Request) -> Assignment:
    settings = service.config.orchestrator
    local = is_loopback(request.url.hostname or "") or not settings.public_url
    url = str(request.base_url if local else settings.public_url).rstrip("/")
    return Assignment(
        # A token works only while its attempt runs, or is being ended.
        status="Running" if task.state is State.RUNNING else "Failed" if task.state.ended else "Queued",
        description=(await service.tasks.briefing(task)).whole,
        git_user_name=settings.git_user_name,
        git_user_email=settings.git_user_email,
        git_repo_url=f"{url}/git/{task.alias}.git",
        git_branch=task.branch,
    )


@router.post("/agent/task/complete", response_class=Response, openapi_extra=documented(Completion))
async def complete(task: AgentsTask, service: TheService, request: Request) -> Response:
    said = await read_model(request, service.config.limits, Completion)
    return await _claim(service, task, Claim(success=True, description=said.description))


@router.post("/agent/task/fail", response_class=Response, openapi_extra=documented(Surrender))
async def fail(task: AgentsTask, service: TheService, request: Request) -> Response:
    said = await read_model(request, service.config.limits, Surrender)
    return await _claim(service, task, Claim(success=False, description=said.description, reason=said.reason))


async def _claim(service: Service, task: Task, claim: Claim) -> Response:
    claim = claim.but(description=shorten(redact(claim.description), _LONGEST_CLAIM))
    try:
        await service.tasks.command(task.id, Claimed(attempt=task.attempt_number, claim=claim))
    except Refusal as refusal:
        raise Malformed(str(refusal)) from None  # this contract answers 400
    return Response()
