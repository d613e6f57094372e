"""The agent's git remote. A token can read its task's branches, and push to one of them."""

from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Request, Response

from adapters.git.smart_http import Service as GitService
from adapters.git.smart_http import read_push
from api import git_http
from api.app_state import TheService
from api.authentication import TaskByToken, task_of_token
from api.bodies import stream_body
from api.errors import route_class_rendering
from domain.errors import Forbidden, TooLarge
from domain.task.model import Task
from services import attempts
from services.principals import AttemptAgent

router = APIRouter(
    prefix="/git/{alias}.git",
    route_class=route_class_rendering(git_http.git_error),
    include_in_schema=False,
)


async def _task_of_remote(alias: str, task: TaskByToken, service: TheService) -> Task:
    caller = AttemptAgent.of(task)
    return await attempts.open_remote(service.store, service.closing, caller, task, alias)


# The task that the remote in the path belongs to, which must also be the token's task.
TaskOfRemote = Annotated[Task, Depends(_task_of_remote)]


@router.get("/info/refs")
async def refs(
    task: TaskOfRemote,
    service: TheService,
    request: Request,
    name: Annotated[GitService, Query(alias="service")],
) -> Response:
    """Lists the task's refs."""
    return await git_http.advertise(service, task, request, name)


@router.post("/git-upload-pack")
async def fetch(task: TaskOfRemote, service: TheService, request: Request) -> Response:
    """Serves a clone or a fetch."""
    await attempts.record_token_use(service.store, service.config, AttemptAgent.of(task), task)
    body = stream_body(request, service.config.limits, "json_body_bytes")
    return await git_http.exchange(service, task, request, "git-upload-pack", body)


@router.post("/git-receive-pack")
async def push(task: TaskOfRemote, service: TheService, request: Request) -> Response:
    """Takes a push to the task's branch."""
    body = stream_body(request, service.config.limits, "push_bytes")
    commands = await read_push(body)

    async def fenced_body() -> AsyncIterator[bytes]:
        """Yields the body, but checks the token again before the last chunk.

        A long push can outlast its attempt, and git updates no ref until it has the whole body.
        """
        held_back = commands.raw
        async for chunk in body:
            yield held_back
            held_back = chunk
        await task_of_token(request, service)
        yield held_back

    try:
        caller = AttemptAgent.of(task)
        attempts.check_push(caller, task, commands)
        if not commands.is_checkpoint:  # those are Shiftboss's own
            await attempts.record_token_use(service.store, service.config, caller, task)
        return await git_http.exchange(service, task, request, "git-receive-pack", fenced_body())
    except (Forbidden, TooLarge) as refusal:
        # Git shows a reason only if it comes as a report in git's own protocol. The server
        # discards whatever the client is still sending.
        report = commands.refusal(str(refusal))
        return Response(report, media_type="application/x-git-receive-pack-result")
