"""The routes that list, read, hand out and retry tasks."""

from collections.abc import AsyncGenerator
from dataclasses import replace
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from pydantic import Field

from adapters.store.listing import Query
from api.app_state import TheService
from api.authentication import client_of, server_url
from api.bodies import openapi_body, read_model
from api.fleet import wiring
from api.fleet.access import AnyMember, Puller
from api.fleet.errors import Route
from api.fleet.views import FleetTask, assignee_of, show, show_all
from api.streams import ClosingStream
from api.task_lookup import TaskByName
from domain.config import Agent
from domain.fleet import STATUSES, Status, status_of
from domain.task.states import State
from domain.values import Name, Value
from services.fleet import TaskRequest

router = APIRouter(prefix="/tasks", route_class=Route)

_PAGE_SIZE = 100


class OwnAgent(Value):
    """An agent that is configured on the member's machine."""

    name: Name
    settings: Agent


class Dequeue(Value):
    """A member's request for its next task."""

    agent_id: Name
    capabilities: Annotated[tuple[Name, ...], Field(max_length=1000)] | None = None
    wait_seconds: Annotated[
        float, Field(ge=0, le=60, description="How long to wait for a task.")
    ] = 0
    outpost: OwnAgent | None = Field(
        None, description="Sent by `shiftboss join`, whose agent the server drives."
    )


class Dequeued(FleetTask):
    """A task that a member has taken, with the git remote and the token to work on it."""

    git_repo_url: str
    token: str


@router.get("", dependencies=[Depends(client_of("fleet"))], response_model=list[FleetTask])
async def list_tasks(
    service: TheService, status: Status | None = None, agent_id: str | None = None
) -> Response:
    """Lists tasks, newest first. The contract has no pages, so the answer is streamed."""
    query = Query(_PAGE_SIZE, states=_states_shown_as(status))
    # Read before the answer starts, so that a failing store still gives an error status.
    first_page = await service.page(query)

    async def chunks() -> AsyncGenerator[bytes]:
        page = first_page
        separator = b"["
        while True:
            tasks = [task for task in page.tasks if status in (None, status_of(task))]
            if agent_id:
                tasks = [task for task in tasks if assignee_of(task)[0] == agent_id]
            for view in await show_all(service, tasks):
                yield separator + view.model_dump_json().encode()
                separator = b","
            if page.next_cursor is None:
                break
            page = await service.page(replace(query, cursor=page.next_cursor))
        yield b"]" if separator == b"," else b"[]"

    return ClosingStream(chunks(), "application/json")


@router.post(
    "/dequeue", response_model=Dequeued, responses={204: {}}, openapi_extra=openapi_body(Dequeue)
)
async def dequeue(caller: Puller, service: TheService, request: Request) -> Response:
    """Gives a member the next task that it can take, or answers 204 if there is none."""
    body = await read_model(request, service.config.limits, Dequeue)
    fleet = wiring.fleet_service(service)
    claimed = await fleet.dequeue(caller.principal, _task_request(body), request.is_disconnected)
    if claimed is None:
        return Response(status_code=204)

    task = claimed.task
    remote = f"{server_url(request, service, for_elsewhere=True)}/git/{task.alias}.git"
    view = await show(service, task, masked=False)
    answer = Dequeued(**dict(view), git_repo_url=remote, token=claimed.token)
    headers = {}
    if body.outpost:
        caches = service.data.caches(task.spec.address).name
        headers["Shiftboss-Ticket"] = f"{task.alias}-{task.attempt_number} {caches}"
    return Response(answer.model_dump_json(), headers=headers, media_type="application/json")


@router.get("/{id}")
async def get_task(caller: AnyMember, task: TaskByName, service: TheService) -> FleetTask:
    """Returns one task."""
    caller.must_reach(task)
    return await show(service, task)


@router.post("/{id}/retry", dependencies=[Depends(client_of("fleet"))])
async def retry(task: TaskByName, service: TheService) -> FleetTask:
    """Queues a task again that has failed or has lost its member."""
    task = await wiring.fleet_service(service).retry(service.caller, task)
    return await show(service, task)


def _states_shown_as(status: Status | None) -> list[State]:
    """Returns the states in which a task can have this status."""
    if status is None:
        return list(State)
    # A retried task is `assigned` while it is still queued.
    wanted = ("assigned", "created") if status == "assigned" else (status,)
    return [state for state, shown in STATUSES.items() if shown in wanted]


def _task_request(body: Dequeue) -> TaskRequest:
    request = TaskRequest(body.agent_id, body.capabilities, body.wait_seconds)
    if not body.outpost:
        return request
    return replace(request, agent=body.outpost.name, agent_settings=body.outpost.settings)
