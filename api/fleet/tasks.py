"""Lists, reads, hands out and retries tasks."""

import time
from collections.abc import AsyncGenerator
from dataclasses import replace
from typing import Annotated

from fastapi import APIRouter, Depends, Request, Response
from pydantic import Field

from adapters.concurrency import pause
from adapters.store.fleet import ClaimRequest
from adapters.store.listing import Query
from adapters.store.task_watcher import ANY_TASK
from api.authentication import TheTask, client_of, server_url
from api.bodies import documented, read_model
from api.fleet.access import AnyMember, Puller
from api.fleet.errors import Route
from api.fleet.views import STATUSES, FleetTask, Status, assignee_of, show, show_all, status_of
from api.service import Service, TheService
from api.streams import Streamed
from domain.config import Agent
from domain.task import attempt_tokens
from domain.task.commands import Retry
from domain.task.model import State, Task
from domain.values import Name, Value

router = APIRouter(prefix="/tasks", route_class=Route)

_PAGE = 100
_WINDING_UP_SECONDS = 15


class OwnAgent(Value):
    name: Name
    settings: Agent


class Dequeue(Value):
    agent_id: Name
    capabilities: Annotated[tuple[Name, ...], Field(max_length=1000)] | None = None
    wait_seconds: Annotated[
        float, Field(ge=0, le=60, description="How long to wait for a task.")
    ] = 0
    outpost: OwnAgent | None = Field(
        None, description="Sent by `shiftboss join`, whose agent the server drives."
    )


class Dequeued(FleetTask):
    git_repo_url: str
    token: str


@router.get("", dependencies=[Depends(client_of("fleet"))], response_model=list[FleetTask])
async def list_tasks(
    service: TheService, status: Status | None = None, agent_id: str | None = None
) -> Response:
    """Newest first. The contract has no pages, so the answer is streamed."""
    states = [
        state
        for state, shown in STATUSES.items()
        if shown == status or (status, shown) == ("assigned", "created")
    ]
    listing, query = service.resources.store.listing, Query(_PAGE, states=states or tuple(State))
    first = await listing.page(query)

    async def chunks() -> AsyncGenerator[bytes]:
        page, separator = first, b"["
        while True:
            wanted = [task for task in page.tasks if status in (None, status_of(task))]
            for view in await show_all(
                service, [one for one in wanted if not agent_id or assignee_of(one)[0] == agent_id]
            ):
                yield separator + view.model_dump_json().encode()
                separator = b","
            if page.next_cursor is None:
                break
            page = await listing.page(replace(query, cursor=page.next_cursor))
        yield b"]" if separator == b"," else b"[]"

    return Streamed(chunks(), "application/json")


@router.post(
    "/dequeue", response_model=Dequeued, responses={204: {}}, openapi_extra=documented(Dequeue)
)
async def dequeue(caller: Puller, service: TheService, request: Request) -> Response:
    given, secret = (
        await read_model(request, service.config.limits, Dequeue),
        attempt_tokens.secret(),
    )
    caller.must_be(given.agent_id)
    own = given.outpost
    ask = ClaimRequest(
        member=given.agent_id,
        token_hash=lambda alias: attempt_tokens.digest(attempt_tokens.mint(alias, secret)),
        capabilities=given.capabilities,
        agent=own.name if own else None,
        agent_settings=own.settings.model_dump(mode="json", exclude_unset=True) if own else None,
    )
    if (task := await _next_task(service, request, ask, given.wait_seconds)) is None:
        return Response(status_code=204)
    remote = f"{server_url(request, service, for_elsewhere=True)}/git/{task.alias}.git"
    answer = Dequeued(
        **dict(await show(service, task)),
        git_repo_url=remote,
        token=attempt_tokens.mint(task.alias, secret),
    )
    caches = service.resources.data.caches(task.spec.address).name
    ticket = {"Shiftboss-Ticket": f"{task.alias}-{task.attempt_number} {caches}"}
    return Response(
        answer.model_dump_json(), headers=ticket if own else None, media_type="application/json"
    )


@router.get("/{id}")
async def get_task(caller: AnyMember, task: TheTask, service: TheService) -> FleetTask:
    caller.must_reach(task)
    return await show(service, task)


@router.post("/{id}/retry", dependencies=[Depends(client_of("fleet"))])
async def retry(task: TheTask, service: TheService) -> FleetTask:
    return await show(
        service, await service.tasks.command(task.id, Retry(), only_from=(State.FAILED, State.LOST))
    )


async def _next_task(
    service: Service, request: Request, ask: ClaimRequest, seconds: float
) -> Task | None:
    """A task that has just been requeued shows as `created` a moment before its last attempt is wound up."""
    store, began = service.resources.store, time.monotonic()
    with store.feed.watch(ANY_TASK) as changed:
        while not service.closing.is_set() and not await request.is_disconnected():
            coming = await service.tasks.winding_up()
            if task := await store.fleet.dequeue(ask):
                return task
            patience = max(
                seconds,
                _WINDING_UP_SECONDS if coming and await store.fleet.would_take(ask, coming) else 0,
            )
            if (left := began + patience - time.monotonic()) <= 0:
                break
            await pause(changed, min(left, 1))
    return None
