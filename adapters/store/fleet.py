"""Stores the fleet: members, workers and SSH hosts, and their slots.

A member claims its own tasks. Workers and SSH hosts are assigned theirs.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import Connection, delete, func, insert, select, update

from adapters.store import audit, member_rows, task_rows
from adapters.store.database import Database
from adapters.store.schema import hosts, members, slots
from adapters.store.slot_rows import IS_COUNTED
from adapters.store.task_queue import next_in_line
from adapters.store.tasks import Tasks
from adapters.store.transaction import Transaction
from domain.errors import Refusal
from domain.fleet import Lane, Member, MemberStatus, has_capabilities, member_host
from domain.signals import SHIFTBOSS
from domain.task.attempt import Claimant
from domain.task.commands import Assign, HostLost, Retry
from domain.task.model import Task
from domain.task.states import Stage


@dataclass(frozen=True)
class ClaimRequest:
    """A member's request for a task."""

    member: str
    token_hash: Callable[[str], str]  # of the attempt's token, given the task's alias
    capabilities: Sequence[str] | None = None  # None: those that it registered
    agent: str | None = None
    agent_settings: dict[str, Any] | None = None


class Fleet:
    """The machines that run tasks."""

    def __init__(self, database: Database, tasks: Tasks) -> None:
        self._database = database
        self._tasks = tasks

    async def register(self, member: Member, token_hash: str, by: str = SHIFTBOSS) -> None:
        """Adds or replaces a member. A known member keeps the time of its first registration."""

        def work(connection: Connection) -> None:
            member_rows.register(connection, member, token_hash)
            audit.add(connection, by, "register", member_host(member.id))

        await self._database.write(work)

    async def heartbeat(self, name: str, status: MemberStatus) -> Member:
        """Records a member's status and that it was seen just now. Returns the member."""

        def work(connection: Connection) -> Member:
            member = member_rows.load(connection, name)
            return member_rows.save(
                connection, member.but(status=status, seen_at=datetime.now(UTC))
            )

        return await self._database.write(work)

    async def deregister(self, name: str, by: str = SHIFTBOSS) -> int:
        """Takes a member offline, and returns how many tasks it was running."""

        def work(transaction: Transaction) -> int:
            member = member_rows.load(transaction.connection, name)
            audit.add(transaction.connection, by, "deregister", member_host(name))
            return _go_offline(transaction, member, "left the fleet", blameless=True)

        return await self._tasks.change(work)

    async def drop_silent(self, since: datetime) -> None:
        """Takes offline each member that has sent no heartbeat since the given time."""

        def silent_members(connection: Connection) -> list[Member]:
            return [
                member
                for member in member_rows.load_all(connection)
                if member.status != "offline" and member.seen_at < since
            ]

        def work(transaction: Transaction) -> None:
            for member in silent_members(transaction.connection):
                _go_offline(transaction, member, "stopped sending heartbeats", blameless=False)

        if await self._database.read(silent_members):
            await self._tasks.change(work)

    async def dequeue(self, ask: ClaimRequest) -> Task | None:
        """Assigns the member the next queued task that it may take, and returns that task."""

        def next_task_id(connection: Connection) -> str | None:
            accepts = _lane_filter(connection, ask)
            if accepts and (found := next_in_line(connection, accepts)):
                _, task_id = found
                return task_id
            return None

        def work(transaction: Transaction) -> Task | None:
            task_id = next_task_id(transaction.connection)
            if task_id is None:
                return None
            return _claim(transaction, task_rows.load(transaction.connection, task_id), ask)

        # A poll that finds nothing does not need the write lock.
        if await self._database.read(next_task_id) is None:
            return None
        return await self._tasks.change(work)

    async def would_take(self, ask: ClaimRequest, tasks: Sequence[Task]) -> bool:
        """Returns whether the member could take any of these tasks once they are ready."""

        def work(connection: Connection) -> bool:
            accepts = _lane_filter(connection, ask)
            return accepts is not None and any(accepts(Lane.after_attempt(task)) for task in tasks)

        return await self._database.read(work)

    async def resume(self, task: Task, claimant: Claimant) -> Task:
        """Gives a member its own task back from review, as a new attempt."""

        def work(transaction: Transaction) -> Task:
            current = task_rows.load(transaction.connection, task.id)
            request = ClaimRequest(claimant.member, lambda _: claimant.token_hash)
            if current.state is not task.state or not _lane_filter(transaction.connection, request):
                raise Refusal(
                    f"Task {task.alias} has moved on, or `{claimant.member}` has no free slot."
                )
            retried = transaction.apply(current, Retry())
            queued = transaction.end_wait(retried)
            return _claim(transaction, queued, request)

        return await self._tasks.change(work)

    async def members(self) -> list[Member]:
        """Returns all registered members, including those that are offline."""
        return await self._database.read(member_rows.load_all)

    async def with_token(self, token_hash: str) -> str | None:
        """Returns the id of the member that has this token, if any."""
        query = select(members.c.id).filter_by(token_hash=token_hash)
        ids = await self._database.read(lambda connection: connection.scalars(query).all())
        return ids[0] if ids else None

    async def load(self) -> dict[str, int]:
        """Returns the number of slots in use, by host."""
        busy = func.count(slots.c.task_id).label("busy")
        query = select(slots.c.host, busy).where(IS_COUNTED).group_by(slots.c.host)
        return await self._database.read(
            lambda connection: {row.host: row.busy for row in connection.execute(query)}
        )

    async def capacity(self) -> dict[str, int]:
        """Returns the capacity of each host that has any slot, free or in use."""
        capacity = func.max(slots.c.capacity).label("capacity")
        query = select(slots.c.host, capacity).group_by(slots.c.host)
        return await self._database.read(
            lambda connection: {row.host: row.capacity for row in connection.execute(query)}
        )

    async def tasks_on(self, host: str) -> list[Task]:
        """Returns the tasks on this host, including those that gave up their slot to wait."""
        return await self._database.read(lambda connection: _tasks_on(connection, host))

    async def relieve(self, worker: str, for_good: bool) -> None:
        """Stops assigning tasks to an absent worker, and takes tasks away from it.

        The worker loses the tasks that are being prepared or cleaned up. With `for_good`, it loses
        all of its tasks.
        """

        def work(transaction: Transaction) -> None:
            transaction.set_slots(worker, 0)
            for task in _tasks_on(transaction.connection, worker):
                agent_began = task.stage is not Stage.PREPARE
                has_work_to_lose = agent_began and task.stage is not Stage.CLEAN
                if task.worker and (for_good or not has_work_to_lose):
                    reason = f"`{worker}` went away."
                    _record_host_lost(transaction, task, reason, blameless=not agent_began)

        await self._tasks.change(work)

    async def set_host(
        self,
        name: str,
        count: int,
        capabilities: Sequence[str] | None,
        problem: str | None,
        notice: str | None = None,
    ) -> None:
        """Records an SSH host's slots and capabilities, and why it is away or what it lacks."""

        def work(transaction: Transaction) -> None:
            transaction.connection.execute(delete(hosts).filter_by(name=name))
            row = {"name": name, "capabilities": json.dumps(capabilities), "problem": problem}
            transaction.connection.execute(insert(hosts), row | {"notice": notice})
            transaction.set_slots(name, count)

        await self._tasks.change(work)

    async def forget_hosts(self) -> None:
        """Removes all SSH hosts at start-up. Each gets its slots back once it has answered."""

        def work(transaction: Transaction) -> None:
            connection = transaction.connection
            names = connection.scalars(select(hosts.c.name)).all()
            on_ssh_host = slots.c.host.in_(names)
            connection.execute(delete(slots).where(on_ssh_host, slots.c.task_id.is_(None)))
            connection.execute(update(slots).where(on_ssh_host).values(capacity=0))
            connection.execute(delete(hosts))

        await self._tasks.change(work)

    async def host_problems(self) -> dict[str, str | None]:
        """Returns each SSH host's problem, or None for a healthy host, by the host's name."""
        query = select(hosts)
        return await self._database.read(
            lambda connection: {row.name: row.problem for row in connection.execute(query)}
        )

    async def host_notices(self) -> dict[str, str | None]:
        """Returns what each SSH host lacks though it takes tasks, by the host's name."""
        query = select(hosts)
        return await self._database.read(
            lambda connection: {row.name: row.notice for row in connection.execute(query)}
        )


def reset_after_restore(connection: Connection) -> None:
    """Resets the slots after a restore, and ends the attempts whose clones are gone.

    Only an attempt on a member that runs its own agent can continue.
    """
    connection.execute(delete(slots).where(slots.c.task_id.is_(None)))
    connection.execute(update(slots).values(capacity=0))
    transaction = Transaction(connection)
    for host in connection.scalars(select(slots.c.host).distinct()).all():
        for task in _tasks_on(connection, host):
            if task.worker or (task.is_away and not task.attempt.self_run):
                reason = "Shiftboss was restored from a backup."
                _record_host_lost(transaction, task, reason, blameless=True)
    transaction.post()


def _record_host_lost(transaction: Transaction, task: Task, reason: str, blameless: bool) -> None:
    command = HostLost(attempt=task.attempt_number, reason=reason, blameless=blameless)
    transaction.apply_and_wake(task, command)


def _tasks_on(connection: Connection, host: str) -> list[Task]:
    held = select(slots.c.task_id).where(slots.c.host == host, slots.c.task_id.is_not(None))
    return [task_rows.load(connection, task_id) for task_id in connection.scalars(held).all()]


def _lane_filter(connection: Connection, request: ClaimRequest) -> Callable[[Lane], bool] | None:
    """Returns a test for the lanes that a member may take from, or None if it can take nothing.

    A member that never registered has no limit on its slots.
    """
    name = request.member
    member = member_rows.find(connection, name)
    if member and member.status != "online":
        return None
    if member and len(member_rows.slots_in_use(connection, name)) >= member.max_concurrency:
        return None
    capabilities = request.capabilities
    if capabilities is None:
        capabilities = member.capabilities if member else ()
    runs_shell = (request.agent_settings or {}).get("harness") == "shell"

    def accepts(lane: Lane) -> bool:
        # A shell must not run a prompt that was written for a model.
        if runs_shell and not (lane.is_script or lane.needs):
            return False
        if lane.reserved_for and lane.reserved_for != name:
            owner = member_rows.find(connection, lane.reserved_for)
            if owner and owner.status == "online":
                return False
        return lane.mode == "http_pull" and has_capabilities(capabilities, lane.needs)

    return accepts


def _claim(transaction: Transaction, task: Task, request: ClaimRequest) -> Task:
    """Assigns a task to the member, and creates the slot that the task occupies."""
    connection = transaction.connection
    member = member_rows.find(connection, request.member)
    host = member_host(request.member)
    claimant = Claimant(
        member=request.member,
        hostname=member.hostname if member else None,
        token_hash=request.token_hash(task.alias),
        agent=request.agent_settings,
    )
    task = transaction.apply_and_wake(
        task, Assign(host=host, claimant=claimant, agent=request.agent)
    )
    member_rows.add_slot(connection, request.member, task.id)
    return task


def _go_offline(transaction: Transaction, member: Member, why: str, blameless: bool) -> int:
    """Marks a member offline and ends its attempts. Returns how many were not already halting."""
    member_rows.save(transaction.connection, member.but(status="offline"))
    held = _tasks_on(transaction.connection, member_host(member.id))
    unfinished = [task for task in held if task.is_away]
    for task in unfinished:
        _record_host_lost(transaction, task, f"The member `{member.id}` {why}.", blameless)
    return sum(not task.halt for task in unfinished)
