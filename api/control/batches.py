"""Makes many tasks at once: all of them, or none."""

from typing import Annotated, Any

from fastapi import APIRouter, Request
from pydantic import Field

from adapters.store.tasks import add_task
from adapters.store.transaction import Transaction
from api.bodies import documented, read_model
from api.errors import answering, problem
from api.service import TheService
from domain.errors import BadInput, Refusal
from domain.parsing import parse
from domain.task.model import Task
from domain.task.request import NewTask
from domain.values import Input, Name, Value
from services.submission import draft_task

router = APIRouter(route_class=answering(problem))


class NewBatch(Input):
    tasks: Annotated[
        dict[Name, dict[str, Any]], Field(min_length=1, description="By a name for use in errors.")
    ]


class Batch(Value):
    tasks: list[str]


@router.post("/batches", status_code=201, openapi_extra=documented(NewBatch))
async def create_batch(service: TheService, request: Request) -> Batch:
    config, drafts = service.config, dict[str, tuple[Task, str]]()
    for name, fields in (await read_model(request, config.limits, NewBatch)).tasks.items():
        asked = parse(NewTask, fields, name)
        try:
            alias = asked.own_alias or await service.tasks.unused_alias()
            drafts[name] = draft_task(asked, config, service.resources.data, alias), asked.prompt
        except BadInput as error:
            raise BadInput(f"{name}: {error}") from None

    def add(transaction: Transaction, name: str) -> str:
        try:
            return add_task(transaction, *drafts[name], config.limits.open_tasks).id
        except (BadInput, Refusal) as error:
            raise BadInput(f"{name}: {error}") from None

    return Batch(
        tasks=await service.tasks.change(
            lambda transaction: [add(transaction, name) for name in drafts]
        )
    )
