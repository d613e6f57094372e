"""A task's work: its diff, and a read-only git remote that has its branch whether or not it was delivered."""

from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import PlainTextResponse

from adapters.git.smart_http import stream
from api import git_http
from api.authentication import MeantTask
from api.bodies import stream_body
from api.errors import answering, problem
from api.service import TheService
from api.streams import Streamed

router = APIRouter()
diff_router = APIRouter(prefix="/tasks/{id}", route_class=answering(problem))
remote = APIRouter(
    prefix="/tasks/{id}/git", route_class=answering(git_http.git_error), include_in_schema=False
)


@diff_router.get("/diff", response_class=PlainTextResponse)
async def get_diff(task: MeantTask, service: TheService) -> Response:
    """From the base to the branch. While the agent runs, that is as far as it has pushed."""
    if task.base is None:
        return PlainTextResponse("")
    branch = service.resources.branch(task)
    change = await branch.measure(task.base, await branch.tip())
    arguments = [
        "-c",
        "core.quotePath=false",
        "diff-tree",
        "-p",
        "-M",
        change.base_commit,
        change.commit,
    ]
    return Streamed(stream(branch.mirror.git, arguments), "text/plain")


@remote.get("/info/refs")
async def refs(
    task: MeantTask,
    service: TheService,
    request: Request,
    wanted: Annotated[Literal["git-upload-pack"], Query(alias="service")],
) -> Response:
    if task.base and task.state.ended:
        await service.resources.branch(task).tip()
    return await git_http.advertise(service, task, request, wanted)


@remote.post("/git-upload-pack")
async def fetch(task: MeantTask, service: TheService, request: Request) -> Response:
    body = stream_body(request, service.config.limits, "json_body_bytes")
    return await git_http.exchange(service, task, request, "git-upload-pack", body)


router.include_router(diff_router)
router.include_router(remote)
