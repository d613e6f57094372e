"""Members come, stay and go."""

import json
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Request, Response
from pydantic import AfterValidator, Field

from api.authentication import client_of
from api.bodies import documented, read_model
from api.fleet.access import AnyMember
from api.fleet.errors import Route
from api.fleet.views import FleetAgent, show_member
from api.service import TheService
from domain.fleet import Member, MemberStatus, member_host
from domain.task import attempt_tokens
from domain.values import Name, Value

router = APIRouter(prefix="/agents", route_class=Route)

_MOST_METADATA = 64 * 1024


def _storable(metadata: dict[str, Any]) -> dict[str, Any]:
    if len(json.dumps(metadata, ensure_ascii=False, allow_nan=False).encode()) > _MOST_METADATA:
        raise ValueError("is over 64 KiB")
    return metadata


class Named(Value):
    agent_id: Name


class Registration(Named):
    agent_type: Name
    hostname: Annotated[str, Field(max_length=255, pattern=r"^[^\x00]*$")]
    capabilities: Annotated[tuple[Name, ...], Field(max_length=1000)]
    max_concurrency: Annotated[int, Field(ge=0, lt=2**32, strict=True)]
    metadata: Annotated[dict[str, Any], AfterValidator(_storable)] | None = None


class Registered(Named):
    registry_token: str


class Heartbeat(Named):
    draining: bool = Field(False, description="It finishes what it has, and takes no more.")


class Alive(Named):
    status: MemberStatus
    last_heartbeat_at: datetime


class Departed(Named):
    status: Literal["offline"] = "offline"
    requeued_tasks: int


@router.post("/register", openapi_extra=documented(Registration))
async def register(caller: AnyMember, service: TheService, request: Request) -> Registered:
    """Registering again replaces the registry token, and keeps the member's tasks."""
    given, now = await read_model(request, service.config.limits, Registration), datetime.now(UTC)
    caller.must_be(given.agent_id)
    names = {"id": given.agent_id, "kind": given.agent_type, "metadata": given.metadata or {}}
    member = Member.model_validate(dict(given) | names | {"registered_at": now, "seen_at": now})
    token = f"registry_{attempt_tokens.secret()}"
    await service.resources.store.fleet.register(member, attempt_tokens.digest(token))
    return Registered(agent_id=member.id, registry_token=token)


@router.post("/heartbeat", openapi_extra=documented(Heartbeat))
async def heartbeat(
    caller: AnyMember, service: TheService, request: Request, response: Response
) -> Alive:
    given = await read_model(request, service.config.limits, Heartbeat)
    caller.must_be(given.agent_id)
    member = await service.resources.store.fleet.heartbeat(
        given.agent_id, "draining" if given.draining else "online"
    )
    response.headers["Heartbeat-Timeout"] = str(
        service.config.orchestrator.heartbeat_timeout_seconds
    )
    return Alive(agent_id=member.id, status=member.status, last_heartbeat_at=member.seen_at)


@router.post("/deregister", openapi_extra=documented(Named))
async def deregister(caller: AnyMember, service: TheService, request: Request) -> Departed:
    name = (await read_model(request, service.config.limits, Named)).agent_id
    caller.must_be(name)
    return Departed(
        agent_id=name, requeued_tasks=await service.resources.store.fleet.deregister(name)
    )


@router.get("", dependencies=[Depends(client_of("fleet"))])
async def list_agents(
    service: TheService, capability: str | None = None, status: MemberStatus | None = None
) -> list[FleetAgent]:
    fleet = service.resources.store.fleet
    members, load = await fleet.members(), await fleet.load()
    wanted = (
        one
        for one in members
        if status in (None, one.status) and (not capability or capability in one.capabilities)
    )
    return [show_member(member, load.get(member_host(member.id), 0)) for member in wanted]
