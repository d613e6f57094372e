"""An agent reads its task, and says how it went."""

import contextlib
from collections.abc import Iterator
from typing import Literal

from fastapi import APIRouter, Request, Response

from adapters.concurrency import alongside, first_of
from api.authentication import AgentsTask, server_url
from api.bodies import documented, read_model
from api.errors import PROBLEMS, answering, problem
from api.service import Service, TheService
from domain.errors import Malformed, Refusal, Unavailable
from domain.task.commands import Asked, Claimed, MessagesDelivered
from domain.task.model import Claim, Stage, State, Task
from domain.task.thread import entry
from domain.text import fit_for_a_claim
from domain.values import Filled, Text, Value

router = APIRouter(
    route_class=answering(lambda status, detail: problem(400 if status == 422 else status, detail)),
    responses=PROBLEMS,
)


Status = Literal["Queued", "Running", "Completed", "Failed"]
_STATUSES: dict[State, Status] = {
    State.WAITING: "Queued",
    State.QUEUED: "Queued",
    State.ASSIGNED: "Running",
    State.RUNNING: "Running",
    State.IN_REVIEW: "Completed",
    State.COMPLETED: "Completed",
}


class Assignment(Value):
    status: Status
    description: str
    git_user_name: str
    git_user_email: str
    git_repo_url: str
    git_branch: str


class Completion(Value):
    description: Text


class Inquiry(Value):
    inquiry: Filled


class Surrender(Completion):
    reason: Literal["TechnicalIssues", "TaskIssues", "ProblemSolving"] | None = None


@router.get("/agent/task")
async def get_task(task: AgentsTask, service: TheService, request: Request) -> Assignment:
    settings = service.config.orchestrator
    return Assignment(
        status=_STATUSES.get(task.state, "Failed"),
        description=(await service.tasks.briefing(task)).whole,
        git_user_name=settings.git_user_name,
        git_user_email=settings.git_user_email,
        git_repo_url=f"{server_url(request, service)}/git/{task.alias}.git",
        git_branch=task.branch,
    )


@router.post("/agent/task/complete", response_class=Response, openapi_extra=documented(Completion))
async def complete(task: AgentsTask, service: TheService, request: Request) -> Response:
    said = await read_model(request, service.config.limits, Completion)
    return await _claim(service, task, Claim(success=True, description=said.description))


@router.post("/agent/task/fail", response_class=Response, openapi_extra=documented(Surrender))
async def fail(task: AgentsTask, service: TheService, request: Request) -> Response:
    said = await read_model(request, service.config.limits, Surrender)
    return await _claim(
        service, task, Claim(success=False, description=said.description, reason=said.reason)
    )


@router.post("/agent/inquiry", openapi_extra=documented(Inquiry))
async def inquire(task: AgentsTask, service: TheService, request: Request) -> str:
    """Shows the question on the task, and waits for a person's reply."""
    question = entry(
        "assistant", (await read_model(request, service.config.limits, Inquiry)).inquiry
    ).text
    number, turn = task.attempt_number, task.attempt.turn

    def over(now: Task) -> bool:
        return bool(now.halt) or (now.stage, now.attempt_number, now.attempt.turn) != (
            Stage.RUN,
            number,
            turn,
        )

    with _as_400():
        before = (
            await service.tasks.command(task.id, Asked(attempt=number, question=question))
        ).attempt.told_when_asked or 0
        reply = service.tasks.until(task.id, lambda now: over(now) or now.told > before)
        async with (
            alongside(reply) as replied,
            alongside(request.receive()) as left,
            alongside(service.closing.wait()) as closing,
        ):
            await first_of(replied, left, closing)
            if closing.done():
                raise Unavailable(
                    "Shiftboss is restarting. Ask again: the question stays on the task."
                )
            if left.done():
                await service.tasks.command(task.id, Asked(attempt=number, question=None))
            if left.done() or over(task := replied.result()):
                raise Refusal("The turn ended before anyone replied.")
        answers = (await service.tasks.messages(task, task.told))[min(task.heard, before) + 1 :]
        await service.tasks.command(
            task.id, MessagesDelivered(attempt=number, up_to=task.told, as_answer=True)
        )
    return "\n\n".join(answers)


@contextlib.contextmanager
def _as_400() -> Iterator[None]:
    """This contract's answer when the task is not running."""
    try:
        yield
    except Refusal as refusal:
        raise Malformed(str(refusal)) from None


async def _claim(service: Service, task: Task, claim: Claim) -> Response:
    claim = claim.but(description=fit_for_a_claim(claim.description))
    await service.prepared(task)
    with _as_400():
        await service.tasks.command(task.id, Claimed(attempt=task.attempt_number, claim=claim))
    said = {
        f"claim/{task.attempt_number}.{task.attempt.turn}": entry("assistant", claim.description)
    }
    await service.resources.store.threads.add(task, said)
    return Response()
