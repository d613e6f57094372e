"""Says which members a principal may act for, and which tasks it may see and report on."""

from dataclasses import dataclass

from adapters.store.store import Store
from domain.config import Agent, Config
from domain.errors import Forbidden, Unauthorized
from domain.task.model import Task
from domain.text import list_some
from services.principals import AttemptAgent, FleetMember, Operator, Principal, Teammate
from services.rights import can_see, require_admin


@dataclass(frozen=True)
class TrustedMember(FleetMember):
    """A member that sent its registry token to a server whose fleet contract needs no key.

    It reaches every task, as it would with no token at all, but acts only under its own name.
    """


def has_operator_rights(principal: Principal) -> bool:
    return isinstance(principal, Operator | TrustedMember)


def member_id_of(principal: Principal) -> str | None:
    """Returns the principal's own name, which is known only from a member's registry token."""
    return principal.id if isinstance(principal, FleetMember) else None


def holder_of(task: Task) -> str | None:
    """Returns the member that claimed the task's latest attempt, if a member did."""
    if task.current and task.attempt.claimant:
        return task.attempt.claimant.member
    return None


def require_acts_for(principal: Principal, member_id: str) -> None:
    """Raises Unauthorized unless the principal may act under this member's name."""
    if isinstance(principal, Operator):
        return
    if isinstance(principal, FleetMember) and principal.id in (None, member_id):
        return
    raise Unauthorized(f"This token cannot act for `{member_id}`.")


async def require_may_act_as_member(store: Store, principal: Principal) -> None:
    """Raises Forbidden for a viewer or a developer, and audits the refusal."""
    if isinstance(principal, Teammate):
        await require_admin(store, principal, "act-as-member", "fleet")


def require_granted_tools(config: Config, agent: Agent) -> None:
    """Raises Forbidden if a member's own agent names a tool that the config does not grant.

    Such a tool would run on the server, outside the sandbox and with the server's credentials.
    """
    if withheld := config.tools_withheld_from_member(agent):
        raise Forbidden(
            f"This server does not let a member's agent use these tools: {list_some(withheld)}. "
            "Take them off the agent, or have the server list them in `orchestrator.member_tools`."
        )


def require_may_read(principal: Principal, task: Task) -> None:
    """Raises Unauthorized unless the principal may read the task, as a person or as a member."""
    if not (isinstance(principal, Teammate) and can_see(principal, task.spec.repo_id)):
        require_access(principal, task)


def require_access(principal: Principal, task: Task) -> None:
    """Raises Unauthorized unless the principal may read the task and report on it."""
    if not _has_access(principal, task):
        raise Unauthorized(f"This token does not open task {task.alias}.")


def _has_access(principal: Principal, task: Task) -> bool:
    if has_operator_rights(principal):
        return True
    if isinstance(principal, AttemptAgent):
        return principal.task_id == task.id
    if isinstance(principal, FleetMember) and task.spec.mode == "http_pull":
        return principal.id in (None, holder_of(task), *task.lost_members)
    return False
