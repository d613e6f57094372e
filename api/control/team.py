"""The routes for named keys, for asking who one is, and for the audit trail."""

import asyncio
from urllib.parse import unquote

from fastapi import APIRouter, Request, Response

from api.app_state import TheService
from api.authentication import TheOperator
from api.bodies import openapi_body, read_model
from api.control.parameters import Cursor, Limit
from api.errors import problem, route_class_rendering
from api.open_requests import SPREAD_SECONDS
from domain.access.audit import AuditEntry
from domain.access.keys import Key, NewKey, Role
from domain.values import Name, Value
from services import keys
from services.principals import Teammate, author_of
from services.rights import require_admin

router = APIRouter(route_class=route_class_rendering(problem))

_NO_SANDBOX = (
    "This server has no sandbox, so a developer's agent can read and change whatever the server "
    "can, the config and the store included. Roles then stop mistakes, and not attacks."
)


class CreatedKey(Key):
    """A new key, with its text."""

    key: str
    warning: str | None


class KeyList(Value):
    """Every named key."""

    keys: list[Key]
    unavailable: str | None = None  # why no key can be added


class Identity(Value):
    """Who the caller is. `repos` is null unless they are limited to some."""

    name: str
    role: Role
    repos: list[str] | None


class AuditPage(Value):
    """One page of the audit trail."""

    entries: list[AuditEntry]
    next_cursor: str | None


@router.post("/keys", status_code=201, openapi_extra=openapi_body(NewKey))
async def add_key(service: TheService, request: Request, caller: TheOperator) -> CreatedKey:
    """Creates a named key. This answer is the only place where its text is ever shown."""
    # This is checked before the body is read, so that a bad body is a 403 too.
    await require_admin(service.store, caller, "add-key", "keys")
    body = await read_model(request, service.config.limits, NewKey)
    key, text = await keys.add_key(service, caller, body)
    is_unconfined = key.role == "developer" and not service.sandbox.program
    return CreatedKey(**dict(key), key=text, warning=_NO_SANDBOX if is_unconfined else None)


@router.get("/keys")
async def list_keys(service: TheService, caller: TheOperator) -> KeyList:
    """Lists the named keys, without their texts."""
    listed = await keys.list_keys(service.store, caller)
    return KeyList(keys=listed, unavailable=keys.why_no_keys(service.config))


@router.delete("/keys/{name}", status_code=204, response_class=Response)
async def revoke_key(name: str, service: TheService, caller: TheOperator) -> None:
    """Revokes a key. By the time of the answer, its streams and sockets are closed too."""
    name = unquote(name)
    await keys.revoke_key(service.store, caller, name)
    # Someone who revokes their own key cannot wait, because this request would be cut off too.
    if name != caller.name:
        await asyncio.sleep(SPREAD_SECONDS)


@router.get("/whoami")
async def whoami(service: TheService, caller: TheOperator) -> Identity:
    """Returns the caller's name and role."""
    if not isinstance(caller, Teammate):
        return Identity(name=author_of(caller).name, role="admin", repos=None)
    repos = None
    if caller.repos is not None:  # this has the repos' addresses as well as their names
        repos = [name for name in service.config.repos if name in caller.repos]
    return Identity(name=caller.name, role=caller.role, repos=repos)


@router.get("/audit")
async def read_audit(
    service: TheService,
    caller: TheOperator,
    by: Name | None = None,
    target: Name | None = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> AuditPage:
    """Lists changes and refusals, newest first."""
    before = int(cursor or 0)
    entries, last = await keys.read_audit(service.store, caller, limit, before, by, target)
    return AuditPage(entries=entries, next_cursor=str(last) if last else None)
