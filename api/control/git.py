"""Serves a task's work: as a diff, and as a read-only git remote.

The remote has the task's branch whether or not the branch was delivered.
"""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import PlainTextResponse

from adapters.git.smart_http import stream
from api import git_http
from api.app_state import TheService
from api.bodies import stream_body
from api.errors import problem, route_class_rendering
from api.streams import ClosingStream
from api.task_lookup import TaskByPrefix

router = APIRouter()
diff_router = APIRouter(prefix="/tasks/{id}", route_class=route_class_rendering(problem))
remote = APIRouter(
    prefix="/tasks/{id}/git",
    route_class=route_class_rendering(git_http.git_error),
    include_in_schema=False,
)

_GIT_DIFF = ("-c", "core.quotePath=false", "diff-tree", "-p", "-M")


@diff_router.get("/diff", response_class=PlainTextResponse)
async def get_diff(task: TaskByPrefix, service: TheService) -> Response:
    """Returns the diff from the base to the branch, as far as the agent has pushed."""
    if task.base is None:
        return PlainTextResponse("")
    branch = service.repos.branch(task)
    change = await branch.measure(task.base, await branch.tip())
    arguments = [*_GIT_DIFF, change.base_commit, change.commit]
    return ClosingStream(stream(branch.mirror.git, arguments), "text/plain")


@remote.get("/info/refs")
async def refs(
    task: TaskByPrefix,
    service: TheService,
    request: Request,
    wanted: Annotated[Literal["git-upload-pack"], Query(alias="service")],
) -> Response:
    """Lists the task's refs."""
    if task.base and task.state.ended:
        # This makes the branch's ref again, if the ref has expired.
        await service.repos.branch(task).tip()
    return await git_http.advertise(service, task, request, wanted)


@remote.post("/git-upload-pack")
async def fetch(task: TaskByPrefix, service: TheService, request: Request) -> Response:
    """Serves a clone or a fetch."""
    body = stream_body(request, service.config.limits, "json_body_bytes")
    return await git_http.exchange(service, task, request, "git-upload-pack", body)


router.include_router(diff_router)
router.include_router(remote)
