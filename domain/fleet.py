"""Fleet members, the statuses that they see, and which tasks a member or a host may take."""

import json
from collections.abc import Iterable
from datetime import datetime
from typing import Any, Literal, NamedTuple

from domain.task.model import Task
from domain.task.spec import Mode
from domain.task.states import State
from domain.values import Value

MemberStatus = Literal["online", "offline", "draining"]

# A task's status in the fleet contract, which has fewer statuses than a task has states.
Status = Literal[
    "created",
    "assigned",
    "running",
    "review_pending",
    "completed",
    "failed",
    "agent_lost",
    "cancelled",
]

STATUSES: dict[State, Status] = {
    State.WAITING: "created",
    State.QUEUED: "created",
    State.ASSIGNED: "assigned",
    State.RUNNING: "running",
    State.VERIFYING: "running",
    State.IN_REVIEW: "review_pending",
    State.COMPLETED: "completed",
    State.FAILED: "failed",
    State.LOST: "agent_lost",
    State.STOPPED: "cancelled",
    State.INTERRUPTED: "cancelled",
    State.ABORTED: "cancelled",
}

_LABEL_PREFIX = "agent:"


class Member(Value):
    """A remote machine that has registered, and that pulls its own tasks."""

    id: str
    kind: str
    hostname: str
    capabilities: tuple[str, ...]
    max_concurrency: int
    metadata: dict[str, Any] = {}
    status: MemberStatus = "online"
    registered_at: datetime
    seen_at: datetime


def member_host(member: str) -> str:
    """Returns the host name under which a member's slots and attempts are stored."""
    return f"member/{member}"


def ssh_host(name: str) -> str:
    """Returns the host name under which an SSH host's slots and attempts are stored."""
    return f"ssh/{name}"


def status_of(task: Task) -> Status:
    """Returns the task's status in the fleet contract.

    In that contract a retried task is `assigned` at once, even before its new attempt starts.
    """
    if task.retried_at and not task.state.at_rest:
        retry_has_started = task.current and task.attempt.started_at >= task.retried_at
        if not retry_has_started:
            return "assigned"
    return STATUSES[task.state]


def required_capabilities(labels: Iterable[str]) -> list[str]:
    """Returns the capabilities that `agent:` labels ask for. All other labels are metadata."""
    capabilities = (
        label.lower().removeprefix(_LABEL_PREFIX).strip()
        for label in labels
        if label.lower().startswith(_LABEL_PREFIX)
    )
    return list(dict.fromkeys(filter(None, capabilities)))


def has_capabilities(capabilities: Iterable[str], needed: Iterable[str]) -> bool:
    """Says whether the capabilities meet every need."""
    offered = [capability.lower() for capability in capabilities]
    return all(any(_meets(capability, need) for capability in offered) for need in needed)


def _meets(capability: str, need: str) -> bool:
    """Says whether a capability meets a need: `code`, `agent:code` and `code:rust` meet `code`."""
    return capability in (need, _LABEL_PREFIX + need) or capability.startswith(f"{need}:")


class Lane(NamedTuple):
    """A group of queued tasks that the same hosts and members can take.

    Only the first task of each lane is looked at, however long the queue is.
    """

    mode: Mode
    reserved_for: str | None
    needs: list[str]
    # A member whose agent is `shell` may take scripts, but must not run a model's prompt.
    is_script: bool = False

    @classmethod
    def of(cls, task: Task) -> "Lane | None":
        """Returns the task's lane, or None unless the task is ready for a slot."""
        is_ready = task.state is State.QUEUED and task.stage is None
        return cls.after_attempt(task) if is_ready else None

    @classmethod
    def after_attempt(cls, task: Task) -> "Lane":
        """Returns the lane that the task will be in once its current attempt has wound up."""
        spec = task.spec
        requested_agent = spec.replaced[0] if spec.replaced else spec.agent
        is_script = spec.mode == "http_pull" and requested_agent == "shell"
        return cls(
            spec.mode, task.reserved_for, sorted(required_capabilities(spec.labels)), is_script
        )

    @classmethod
    def parse(cls, key: str) -> "Lane":
        """Returns the lane that a stored `key` stands for."""
        return cls(*json.loads(key))

    @property
    def key(self) -> str:
        """The lane's stored form."""
        return json.dumps(self, ensure_ascii=False)
