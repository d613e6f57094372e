"""Says what each role may see and steer. `developer_requests` has what a developer may ask for."""

import contextlib
from collections.abc import AsyncIterator
from typing import NoReturn

from adapters.store.store import Store
from adapters.store.task_rows import no_such_task
from domain.errors import Forbidden, NotFound, Refusal, Unauthorized
from domain.merging.concerns import doubts_to_accept
from domain.task.model import Task
from services.principals import AttemptAgent, Operator, Principal, Stranger, Teammate, name_of

_IN_ANOTHER_REPO = "It is in another repo."


class Hidden(Exception):
    """The cause of a `NotFound` for something that exists, but that the principal may not see."""


def visible_repos(principal: Principal) -> tuple[str, ...] | None:
    """Returns the repos that the principal is limited to, or None if it reaches them all."""
    if isinstance(principal, Stranger):
        raise Unauthorized("The API key is missing.")
    return principal.repos if isinstance(principal, Teammate) else None


def can_see(principal: Principal, *repos: str) -> bool:
    """Tells whether the principal reaches all these repos.

    Work that is in no repo is hidden from a key that is limited to some repos.
    """
    visible = visible_repos(principal)
    return visible is None or (bool(repos) and all(repo in visible for repo in repos))


def require_visible(is_visible: bool, not_found: NotFound) -> None:
    """Raises `not_found` for something that is hidden, so that it seems not to exist."""
    if not is_visible:
        raise not_found from Hidden()


async def refuse_as_missing(
    store: Store, principal: Principal, target: str, not_found: NotFound
) -> NoReturn:
    """Refuses a read of something hidden with `not_found`, and adds that to the audit trail."""
    await store.audit.record(name_of(principal), "read", target, _IN_ANOTHER_REPO, "refused")
    raise not_found from Hidden()


def require_person(principal: Principal) -> None:
    """Raises `Forbidden` unless the principal has a role."""
    if not isinstance(principal, Operator | Teammate):
        raise Forbidden("Only a person with a key may do this.")


def require_developer(principal: Principal) -> None:
    """Raises `Forbidden` unless the principal is a developer or an admin."""
    require_person(principal)
    if isinstance(principal, Teammate) and principal.role == "viewer":
        raise Forbidden(f"`{principal.name}` is a viewer, and may only read.")


def require_operator(principal: Principal) -> None:
    """Raises `Forbidden` unless the principal is an admin."""
    if not isinstance(principal, Operator):
        raise Forbidden("Only an admin may do this.")


async def require_admin(store: Store, principal: Principal, action: str, target: str) -> None:
    """Raises `Forbidden` unless the principal is an admin, and audits the refusal."""
    async with refusals_audited(store, principal, action, target):
        require_operator(principal)


def require_own_attempt(principal: Principal, task: Task) -> None:
    """Raises `Forbidden` unless the principal is the agent of the task's current attempt."""
    if principal != AttemptAgent.of(task):
        raise Forbidden("Only the agent of this task's current attempt may do this.")


def require_owner(principal: Principal, owner: str, what: str) -> None:
    """Raises `Forbidden` unless the principal is an admin, or the developer who owns the work."""
    require_developer(principal)
    if isinstance(principal, Teammate) and principal.name != owner:
        raise Forbidden(f"{what} belongs to `{owner}`. A developer may steer only their own work.")


def may_steer(principal: Principal, task: Task) -> bool:
    """Tells whether the principal may steer the task."""
    try:
        require_may_steer(principal, task)
    except (Forbidden, NotFound):
        return False
    return True


def require_may_steer(principal: Principal, task: Task) -> None:
    """Raises unless the principal may steer the task."""
    require_visible(can_see(principal, task.spec.repo_id), no_such_task(task.id))
    require_owner(principal, task.spec.owner, f"Task {task.alias}")


def require_may_merge(principal: Principal, reason: str | None, task: Task) -> None:
    """Raises unless the principal may land the task. A developer must explain a doubt."""
    require_may_steer(principal, task)
    if not isinstance(principal, Teammate) or (reason and reason.strip()):
        return
    can_be_merged = task.is_accepted or task.is_being_carried
    if can_be_merged and (doubts := doubts_to_accept(task)):
        raise Forbidden(
            f"Task {task.alias} has a doubt, so say in `message` why it may be merged. {doubts[0]}"
        )


@contextlib.asynccontextmanager
async def refusals_audited(
    store: Store, principal: Principal, action: str, target: str
) -> AsyncIterator[None]:
    """Records in the audit trail any refusal that the block raises.

    A `NotFound` counts as a refusal only if the thing exists and is hidden.
    """
    try:
        yield
    except (Forbidden, Refusal, NotFound) as error:
        is_hidden = isinstance(error.__cause__, Hidden)
        if is_hidden or not isinstance(error, NotFound):
            # An error's later lines can be a check's output.
            reason = _IN_ANOTHER_REPO if is_hidden else str(error).partition("\n")[0]
            await store.audit.record(name_of(principal), action, target, reason, "refused")
        raise
