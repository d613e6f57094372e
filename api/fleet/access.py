"""Who is calling a member's route."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

from api.authentication import credential, is_open, offers
from api.service import TheService
from domain.errors import Unauthorized
from domain.task import attempt_tokens
from domain.task.model import Task


@dataclass(frozen=True)
class Caller:
    is_operator: bool = False
    member: str | None = None  # known if it sent its registry token
    task_id: str | None = None  # known if it sent an attempt's token

    def must_be(self, member: str) -> None:
        if self.task_id or self.member not in (None, member):
            raise Unauthorized(f"This token cannot act for `{member}`.")

    def must_reach(self, task: Task) -> None:
        holder = task.attempt.claimant.member if task.current and task.attempt.claimant else None
        is_its_own = self.member in (None, holder, *task.lost_members)
        is_for_members = self.is_operator or (task.spec.mode == "http_pull" and is_its_own)
        if not (self.task_id == task.id if self.task_id else is_for_members):
            raise Unauthorized(f"This token does not open task {task.alias}.")


async def _identify(request: Request, service: TheService) -> Caller | None:
    settings, digest = service.config.orchestrator, attempt_tokens.digest(credential(request))
    if offers(request, settings.api_key):
        return Caller(is_operator=True)
    if offers(request, settings.http_pull_token):
        return Caller(is_operator=is_open("fleet", request, service))
    if not credential(request):
        return None
    if member := await service.resources.store.fleet.with_token(digest):
        return Caller(is_operator=is_open("fleet", request, service), member=member)
    if task := await service.tasks.with_token(digest):
        return Caller(task_id=task.id)
    if attempt_tokens.is_an_attempts(credential(request)):
        raise Unauthorized("This token's attempt has ended.")
    return None


def _admit(caller: Caller | None, is_guarded: bool) -> Caller:
    if caller is None and is_guarded:
        raise Unauthorized(
            "The token is missing or wrong. Send the pull token or your registry token as Bearer."
        )
    return caller or Caller(is_operator=True)


async def _member(request: Request, service: TheService) -> Caller:
    return _admit(await _identify(request, service), not is_open("fleet", request, service))


async def _puller(request: Request, service: TheService) -> Caller:
    is_guarded = service.config.orchestrator.http_pull_token or not is_open(
        "fleet", request, service
    )
    return _admit(await _identify(request, service), bool(is_guarded))


AnyMember = Annotated[Caller, Depends(_member)]
Puller = Annotated[
    Caller, Depends(_puller)
]  # for the two routes that the pull token guards by itself
