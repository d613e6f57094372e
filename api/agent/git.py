"""The agent's git remote. A token reads its task's branches, and pushes to one."""

from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response

from adapters.git.smart_http import Service as GitService
from adapters.git.smart_http import read_push
from api import git_http
from api.authentication import AgentsTask, token_holder
from api.bodies import stream_body
from api.errors import answering
from api.service import TheService
from domain.errors import Forbidden, TooLarge
from domain.task.model import Task

router = APIRouter(
    prefix="/git/{alias}.git", route_class=answering(git_http.git_error), include_in_schema=False
)


async def _owner(alias: str, task: AgentsTask, service: TheService) -> Task:
    if alias != task.alias:
        raise Forbidden("This token is for another task's repo.")
    return await service.prepared(task)


Owner = Annotated[Task, Depends(_owner)]


@router.get("/info/refs")
async def refs(
    task: Owner,
    service: TheService,
    request: Request,
    name: Annotated[GitService, Query(alias="service")],
) -> Response:
    return await git_http.advertise(service, task, request, name)


@router.post("/git-upload-pack")
async def fetch(task: Owner, service: TheService, request: Request) -> Response:
    body = stream_body(request, service.config.limits, "json_body_bytes")
    return await git_http.exchange(service, task, request, "git-upload-pack", body)


@router.post("/git-receive-pack")
async def push(task: Owner, service: TheService, request: Request) -> Response:
    body = stream_body(request, service.config.limits, "push_bytes")
    commands = await read_push(body)

    async def fenced() -> AsyncIterator[bytes]:
        """Holds back the last chunk until the token is checked again: a long push can outlast its attempt."""
        held = commands.raw
        async for chunk in body:
            yield held
            held = chunk
        await token_holder(request, service)
        yield held

    try:
        if not commands.stays_on(task.branch, task.attempt_number):
            raise Forbidden(f"this token can only update {task.branch}")
        return await git_http.exchange(service, task, request, "git-receive-pack", fenced())
    except (Forbidden, TooLarge) as refusal:
        # Git shows a reason only if it comes as its own report. The server discards what is still being sent.
        return Response(
            commands.refusal(str(refusal)), media_type="application/x-git-receive-pack-result"
        )
