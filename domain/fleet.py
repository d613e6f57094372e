"""Fleet members, and which tasks a member or a host may take."""

import json
from collections.abc import Iterable
from datetime import datetime
from typing import Any, Literal, NamedTuple

from domain.task.model import Mode, State, Task
from domain.values import Value

MemberStatus = Literal["online", "offline", "draining"]

_AGENT = "agent:"


class Member(Value):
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
    return f"member/{member}"


def ssh_host(name: str) -> str:
    return f"ssh/{name}"


def needs(labels: Iterable[str]) -> list[str]:
    """What each `agent:` label asks for. All other labels are metadata."""
    asked = (
        label.lower().removeprefix(_AGENT).strip()
        for label in labels
        if label.lower().startswith(_AGENT)
    )
    return list(dict.fromkeys(filter(None, asked)))


def covers(capabilities: Iterable[str], needed: Iterable[str]) -> bool:
    offered = [capability.lower() for capability in capabilities]
    return all(
        any(one in (need, _AGENT + need) or one.startswith(f"{need}:") for one in offered)
        for need in needed
    )


class Lane(NamedTuple):
    """Queued tasks that the same takers can take. Only the first of each is looked at, however long the queue."""

    mode: Mode
    reserved_for: str | None
    needs: list[str]
    is_script: bool = False  # for members: one whose agent is `shell` must not run a model's prompt

    @classmethod
    def of(cls, task: Task) -> "Lane | None":
        ready = task.state is State.QUEUED and task.stage is None
        return cls.after_attempt(task) if ready else None

    @classmethod
    def after_attempt(cls, task: Task) -> "Lane":
        spec = task.spec
        is_script = spec.mode == "http_pull" and (spec.replaced or (spec.agent,))[0] == "shell"
        return cls(spec.mode, task.reserved_for, sorted(needs(spec.labels)), is_script)

    @classmethod
    def parse(cls, key: str) -> "Lane":
        return cls(*json.loads(key))

    @property
    def key(self) -> str:
        return json.dumps(self, ensure_ascii=False)
