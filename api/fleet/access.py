"""Works out from a request's token who is calling a member's route."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

from api.app_state import Service, TheService
from api.authentication import carries_secret, credential, is_open, person_in, refuse_sign_in
from domain.errors import Unauthorized
from domain.task import attempt_tokens
from domain.task.model import Task
from services.fleet_rights import (
    TrustedMember,
    require_acts_for,
    require_may_act_as_member,
    require_may_read,
)
from services.principals import OPERATOR, AttemptAgent, FleetMember, Operator, Person, Principal

_NO_TOKEN = "The token is missing or wrong. Send the pull token or your registry token as Bearer."


@dataclass(frozen=True)
class Caller:
    """What a request's token proves. With the shared pull token alone, no field is set."""

    is_operator: bool = False  # it sent the API key, or this contract needs no key
    member: str | None = None  # known if it sent its registry token
    task_id: str | None = None  # known if it sent an attempt's token
    attempt: int = 0  # the number of that attempt
    person: Person | None = None  # known if it sent a named key, or came through the proxy

    @property
    def principal(self) -> Principal:
        """The caller as the use cases know it."""
        if self.person:
            return self.person
        if self.task_id:
            return AttemptAgent(self.task_id, self.attempt)
        if not self.is_operator:
            return FleetMember(self.member)
        return TrustedMember(self.member) if self.member else OPERATOR

    def must_be(self, member: str) -> None:
        """Raises Unauthorized unless the caller may act under this member's name."""
        require_acts_for(self.principal, member)

    def must_reach(self, task: Task) -> None:
        """Raises Unauthorized unless the caller may see the task."""
        require_may_read(self.principal, task)


async def _identify(request: Request, service: Service) -> Caller | None:
    """Returns the owner of the request's token, or None if the token is missing or unknown."""
    settings = service.config.orchestrator
    if person := await person_in(request, service):
        return Caller(is_operator=isinstance(person, Operator), person=person)
    if carries_secret(request, settings.http_pull_token):
        return Caller(is_operator=is_open("fleet", request, service))
    token = credential(request)
    if not token:
        return None
    digest = attempt_tokens.digest(token)
    if member := await service.store.fleet.with_token(digest):
        return Caller(is_operator=is_open("fleet", request, service), member=member)
    if task := await service.tasks.with_token(digest):
        return Caller(task_id=task.id, attempt=task.attempt_number)
    if attempt_tokens.is_attempt_token(token):
        raise Unauthorized("This token's attempt has ended.")
    return None


async def _authenticate(request: Request, service: Service, needs_token: bool) -> Caller:
    """Returns the caller. Where no token is needed, an unknown caller counts as the operator."""
    caller = await _identify(request, service)
    if not caller and needs_token:
        await refuse_sign_in(request, service, _NO_TOKEN)
    caller = caller or Caller(is_operator=True)
    service.caller = caller.principal
    if request.method != "GET":  # checked before the body is read, so that a bad body is a 403 too
        await require_may_act_as_member(service.store, caller.principal)
    return caller


async def _any_member(request: Request, service: TheService) -> Caller:
    needs_token = not is_open("fleet", request, service)
    return await _authenticate(request, service, needs_token)


async def _puller(request: Request, service: TheService) -> Caller:
    has_pull_token = bool(service.config.orchestrator.http_pull_token)
    needs_token = has_pull_token or not is_open("fleet", request, service)
    return await _authenticate(request, service, needs_token)


AnyMember = Annotated[Caller, Depends(_any_member)]
# For the two routes that a configured pull token guards even when the contract needs no key.
Puller = Annotated[Caller, Depends(_puller)]
