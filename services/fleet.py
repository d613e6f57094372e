"""The fleet's use cases: members register, send heartbeats, take tasks and leave.

What a member reports about a task that it has taken is in `fleet_reports.py`.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

from adapters.concurrency import wait_for_event
from adapters.store.fleet import ClaimRequest
from adapters.store.store import Store
from adapters.store.task_watcher import ANY_TASK
from domain.config import Agent, Config
from domain.fleet import Member
from domain.task import attempt_tokens
from domain.task.commands import Retry
from domain.task.model import Task
from domain.task.states import State
from services.fleet_rights import require_acts_for, require_granted_tools
from services.principals import Principal, name_of
from services.steering import steer

_WINDING_UP_SECONDS = 15


@dataclass(frozen=True)
class TaskRequest:
    """A member's request for its next task."""

    member_id: str
    capabilities: Sequence[str] | None = None  # None: those that the member registered
    wait_seconds: float = 0
    # `shiftboss join` sends the name and the settings of its own agent, which the server drives.
    agent: str | None = None
    agent_settings: Agent | None = None


@dataclass(frozen=True)
class ClaimedTask:
    """A task that a member has just taken, and the token of its new attempt."""

    task: Task
    token: str


async def _never() -> bool:
    return False


class FleetService:
    """The use cases that keep the list of members, and that hand tasks to them."""

    def __init__(self, store: Store, config: Config, closing: asyncio.Event) -> None:
        """`closing` is set when the server shuts down, and ends every wait for a task."""
        self._store = store
        self._config = config
        self._closing = closing

    async def register(self, principal: Principal, member: Member) -> str:
        """Registers a member, and returns its new registry token.

        Registering again replaces the token, and keeps the member's tasks.
        """
        require_acts_for(principal, member.id)
        token = f"registry_{attempt_tokens.secret()}"
        await self._store.fleet.register(member, attempt_tokens.digest(token), name_of(principal))
        return token

    async def heartbeat(self, principal: Principal, member_id: str, draining: bool) -> Member:
        """Records that a member is alive. A draining member is given no more tasks."""
        require_acts_for(principal, member_id)
        return await self._store.fleet.heartbeat(member_id, "draining" if draining else "online")

    async def deregister(self, principal: Principal, member_id: str) -> int:
        """Takes a member offline, and returns how many of its tasks were queued again."""
        require_acts_for(principal, member_id)
        return await self._store.fleet.deregister(member_id, name_of(principal))

    async def dequeue(
        self,
        principal: Principal,
        request: TaskRequest,
        is_disconnected: Callable[[], Awaitable[bool]] = _never,
    ) -> ClaimedTask | None:
        """Gives a member the next task that it can take, or returns None if none comes in time.

        A member that has hung up is given nothing, because it would never learn of its task.
        """
        require_acts_for(principal, request.member_id)
        settings = None
        if request.agent_settings:
            require_granted_tools(self._config, request.agent_settings)
            settings = request.agent_settings.model_dump(mode="json", exclude_unset=True)
        secret = attempt_tokens.secret()
        claim = ClaimRequest(
            member=request.member_id,
            token_hash=lambda alias: attempt_tokens.digest(attempt_tokens.mint(alias, secret)),
            capabilities=request.capabilities,
            agent=request.agent,
            agent_settings=settings,
        )
        task = await self._claim_next(claim, request.wait_seconds, is_disconnected)
        if task is None:
            return None
        return ClaimedTask(task, attempt_tokens.mint(task.alias, secret))

    async def retry(self, principal: Principal, task: Task) -> Task:
        """Queues a task again that has failed or has lost its member."""
        return await steer(self._store, principal, task, Retry(), (State.FAILED, State.LOST))

    async def _claim_next(
        self,
        claim: ClaimRequest,
        wait_seconds: float,
        is_disconnected: Callable[[], Awaitable[bool]],
    ) -> Task | None:
        """Tries to claim a task whenever any task changes, until the timeout.

        A requeued task shows as `created` a moment before its last attempt has wound up.
        A member that could take such a task waits for it, even if it asked not to wait.
        """
        store = self._store
        started = time.monotonic()
        with store.feed.watch(ANY_TASK) as changed:
            while not self._closing.is_set() and not await is_disconnected():
                winding_up = await store.tasks.winding_up()
                if task := await store.fleet.dequeue(claim):
                    return task
                timeout = wait_seconds
                if winding_up and await store.fleet.would_take(claim, winding_up):
                    timeout = max(timeout, _WINDING_UP_SECONDS)
                seconds_left = started + timeout - time.monotonic()
                if seconds_left <= 0:
                    break
                await wait_for_event(changed, min(seconds_left, 1))
        return None
