"""The verbs. Each is allowed only where this contract's own table of transitions allows it."""

from collections.abc import Collection

from fastapi import Request, Response
from fastapi.responses import PlainTextResponse
from starlette.exceptions import HTTPException

from api.authentication import NamedTask
from api.bodies import documented
from api.service import Service, TheService
from api.threads.errors import read_body, required, task_router
from domain.errors import Refusal
from domain.task.commands import Command, Halt, Reply, Retry
from domain.task.model import ACTIVE_STATES, State, Task
from domain.values import Text, Value

router = task_router()

_NOT_RUNNING = "Task is not running"


class Saying(Value):
    message: Text | None = None


@router.post("/{id}/stop", status_code=202, response_class=Response)
async def stop_task(task: NamedTask, service: TheService) -> Response:
    return await _steer(service, task, Halt(verb="stop"), _NOT_RUNNING)


@router.post("/{id}/interrupt", status_code=202, response_class=Response)
async def interrupt_task(task: NamedTask, service: TheService) -> Response:
    return await _steer(
        service, task, Halt(verb="interrupt"), "Cannot interrupt task with current status"
    )


@router.post("/{id}/abort", status_code=202, response_class=Response)
async def abort_task(task: NamedTask, service: TheService) -> Response:
    return await _steer(service, task, Halt(verb="abort"), "Cannot abort task with current status")


@router.post(
    "/{id}/continue", status_code=202, response_class=Response, openapi_extra=documented(Saying)
)
async def continue_task(task: NamedTask, service: TheService, request: Request) -> Response:
    message = required((await read_body(request, service, Saying)).message)
    return await _steer(service, task, Reply(message=message), _NOT_RUNNING)


@router.post(
    "/{id}/retry", status_code=202, response_class=Response, openapi_extra=documented(Saying)
)
async def retry_task(task: NamedTask, service: TheService, request: Request) -> Response:
    message = required((await read_body(request, service, Saying)).message)
    return await _steer(
        service, task, Retry(message=message), "Cannot retry task with current status", only_from=()
    )


@router.post("/{id}/merge", status_code=202, response_class=PlainTextResponse)
async def merge(task: NamedTask, service: TheService) -> str:
    return f"Merged {task.branch} as {(await service.merge(task)).merged_commit}"


@router.post("/{id}/delete-branch", status_code=202, response_class=PlainTextResponse)
async def delete_branch(task: NamedTask, service: TheService) -> str:
    await service.send_on(task, "delete-branch")
    return f"The origin no longer has {task.branch}"


@router.post("/{id}/create-pr", status_code=202, response_class=PlainTextResponse)
async def create_pr(task: NamedTask, service: TheService) -> str:
    pull = (await service.open_pull(task)).pull
    assert pull is not None
    return pull.url


@router.post("/{id}", include_in_schema=False)
async def without_an_id() -> None:
    """A verb whose id is empty ends up here, and the router's own check answers it."""
    raise HTTPException(405, headers={"Allow": "GET, PATCH, DELETE"})


async def _steer(
    service: Service,
    task: Task,
    command: Command,
    otherwise: str,
    only_from: Collection[State] = ACTIVE_STATES,
) -> Response:
    try:
        await service.tasks.command(task.id, command, only_from)
    except Refusal:
        raise Refusal(otherwise) from None
    return Response(status_code=202)
