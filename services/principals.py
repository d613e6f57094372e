"""Who is asking. Every use case takes one of these, and checks what it may do."""

from dataclasses import dataclass

from domain.errors import Forbidden


@dataclass(frozen=True)
class Operator:
    """Someone with the API key, or with access to the Temporal UI."""


@dataclass(frozen=True)
class AttemptAgent:
    """The agent of one attempt, known by that attempt's token."""

    task_id: str
    attempt: int


@dataclass(frozen=True)
class FleetMember:
    """A fleet member. One that uses the shared pull token may act for any member, and has no id."""

    id: str | None = None


@dataclass(frozen=True)
class ForgeUser:
    """The user of a forge who caused an event. Polling does not know who that was."""

    forge: str
    login: str = ""


Principal = Operator | AttemptAgent | FleetMember | ForgeUser

OPERATOR = Operator()


def require_operator(principal: Principal) -> None:
    if not isinstance(principal, Operator):
        raise Forbidden("Only an operator may do this.")
