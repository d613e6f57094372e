"""Creates, lists, reads and steers tasks."""

from typing import Annotated, Literal

from fastapi import APIRouter, Header, Query, Request, Response
from fastapi.responses import PlainTextResponse

from adapters.store import listing
from api.authentication import MeantTask
from api.bodies import documented, read_model
from api.control.views import TaskPage, TaskView, show, show_all
from api.errors import answering, problem
from api.service import TheService
from domain.config import Amount, Count
from domain.task.commands import Delete, from_verb
from domain.task.model import State
from domain.task.recipe import Checks, Recipe
from domain.task.request import NewTask
from domain.task.thread import Entry
from domain.values import Input, Name, Text, Value

router = APIRouter(prefix="/tasks", route_class=answering(problem))

Limit = Annotated[int, Query(ge=1, le=1000)]
Cursor = Annotated[str | None, Query(pattern=r"^[0-9]{0,18}$")]
Verb = Literal[
    "stop",
    "interrupt",
    "abort",
    "reply",
    "deliver",
    "dismiss",
    "merge",
    "create-pr",
    "delete-branch",
    "verify",
]


class Remark(Input):
    message: Text | None = None


class NewTerms(Remark):
    setup: Text | None = None
    checks: Checks = None
    budget_usd: Amount | None = None
    budget_tokens: Count | None = None


@router.post("", status_code=201, openapi_extra=documented(NewTask))
async def create_task(
    service: TheService,
    request: Request,
    response: Response,
    idempotency_key: Annotated[str | None, Header()] = None,
) -> TaskView:
    task = await service.create(
        await read_model(request, service.config.limits, NewTask), idempotency_key
    )
    response.headers["Location"] = f"/control/v1/tasks/{task.alias}"
    return await show(service, task)


@router.get("")
async def list_tasks(
    service: TheService,
    limit: Limit = 50,
    cursor: str | None = None,
    state: Annotated[list[State] | None, Query()] = None,
    label: Name | None = None,
    agent: Name | None = None,
) -> TaskPage:
    """Newest first."""
    query = listing.Query(limit, cursor, state or tuple(State), label=label, agent=agent)
    page = await service.resources.store.listing.page(query)
    return TaskPage(tasks=await show_all(service, page.tasks), next_cursor=page.next_cursor)


@router.get("/{id}")
async def get_task(
    task: MeantTask, service: TheService, wait: Annotated[float, Query(ge=0, le=86400)] = 0
) -> TaskView:
    """With `wait`, answers once the task has settled, as ended or in review, or when the seconds are up."""
    return await show(service, await service.wait(task.id, wait))


@router.get("/{id}/prompt", response_class=PlainTextResponse)
async def get_prompt(task: MeantTask, service: TheService) -> str:
    return await service.tasks.prompt(task)


class ThreadPage(Value):
    entries: list[Entry]
    next_cursor: str | None


@router.get("/{id}/thread")
async def get_thread(
    task: MeantTask, service: TheService, limit: Limit = 200, cursor: Cursor = None
) -> ThreadPage:
    """Oldest first."""
    entries = await service.resources.store.threads.entries(task, int(cursor or 0), limit + 1)
    return ThreadPage(
        entries=entries[:limit], next_cursor=str(entries[limit - 1].id) if entries[limit:] else None
    )


@router.post("/{id}/retry", status_code=202, openapi_extra=documented(NewTerms, required=False))
async def retry_task(task: MeantTask, service: TheService, request: Request) -> TaskView:
    terms = await read_model(request, service.config.limits, NewTerms)
    retry = from_verb("retry", terms.message).but(
        recipe=Recipe(setup=terms.setup, checks=terms.checks),
        budget_usd=terms.budget_usd,
        budget_tokens=terms.budget_tokens,
    )
    return await show(service, await service.tasks.command(task.id, retry))


@router.post("/{id}/{verb}", status_code=202, openapi_extra=documented(Remark, required=False))
async def steer_task(
    task: MeantTask, verb: Verb, service: TheService, request: Request
) -> TaskView:
    """409 says why the task cannot take the verb. The last four answer when done; the others, when stored."""
    remark = await read_model(request, service.config.limits, Remark)
    match verb:
        case "merge":
            task = await service.merge(task)
        case "create-pr":
            task = await service.open_pull(task)
        case "delete-branch" | "verify":
            task = await service.send_on(task, verb)
        case _:
            task = await service.tasks.command(task.id, from_verb(verb, remark.message))
    return await show(service, task)


@router.delete("/{id}", status_code=204, response_class=Response)
async def delete_task(task: MeantTask, service: TheService) -> None:
    """Aborts it, and removes it from every view."""
    await service.tasks.command(task.id, Delete())
