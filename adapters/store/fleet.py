"""The fleet: members, which claim their own slots, and workers and SSH hosts, which are given tasks."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from sqlalchemy import Connection, delete, func, insert, select, update

from adapters.store import task_rows
from adapters.store.database import Database
from adapters.store.schema import hosts, members, slots
from adapters.store.task_queue import next_in_line
from adapters.store.tasks import Tasks
from adapters.store.transaction import Transaction
from domain.errors import NotFound, Refusal
from domain.fleet import Lane, Member, MemberStatus, covers, member_host
from domain.task.commands import Assign, HostLost, Retry
from domain.task.model import Claimant, Stage, Task


@dataclass(frozen=True)
class ClaimRequest:
    """A member's request for a task."""

    member: str
    token_hash: Callable[[str], str]  # of the attempt's token, given the task's alias
    capabilities: Sequence[str] | None = None  # None: those that it registered
    agent: str | None = None
    agent_settings: dict[str, Any] | None = None


class Fleet:
    def __init__(self, database: Database, tasks: Tasks) -> None:
        self._database, self._tasks = database, tasks

    async def register(self, member: Member, token_hash: str) -> None:
        def work(connection: Connection) -> None:
            known = _find(connection, member.id)
            document = member.but(registered_at=(known or member).registered_at).model_dump_json()
            connection.execute(delete(members).filter_by(id=member.id))
            connection.execute(
                insert(members).values(id=member.id, token_hash=token_hash, document=document)
            )

        await self._database.write(work)

    async def heartbeat(self, name: str, status: MemberStatus) -> Member:
        return await self._database.write(
            lambda link: _save(
                link, _load(link, name).but(status=status, seen_at=datetime.now(UTC))
            )
        )

    async def deregister(self, name: str) -> int:
        """Returns how many tasks it had."""
        return await self._tasks.change(
            lambda change: _go_offline(
                change, _load(change.connection, name), "left the fleet", blameless=True
            )
        )

    async def drop_silent(self, since: datetime) -> None:
        def silent(connection: Connection) -> list[Member]:
            return [
                member
                for member in _all(connection)
                if member.status != "offline" and member.seen_at < since
            ]

        def work(transaction: Transaction) -> None:
            for member in silent(transaction.connection):
                _go_offline(transaction, member, "stopped sending heartbeats", blameless=False)

        if await self._database.read(silent):
            await self._tasks.change(work)

    async def dequeue(self, ask: ClaimRequest) -> Task | None:
        def work(transaction: Transaction) -> Task | None:
            takes = _takes(transaction.connection, ask)
            found = takes and next_in_line(transaction.connection, takes)
            return (
                _claim(transaction, task_rows.load(transaction.connection, found[1]), ask)
                if found
                else None
            )

        def worth_a_write(connection: Connection) -> bool:
            return bool((takes := _takes(connection, ask)) and next_in_line(connection, takes))

        return await self._tasks.change(work) if await self._database.read(worth_a_write) else None

    async def would_take(self, ask: ClaimRequest, tasks: Sequence[Task]) -> bool:
        def work(connection: Connection) -> bool:
            takes = _takes(connection, ask)
            return takes is not None and any(takes(Lane.after_attempt(task)) for task in tasks)

        return await self._database.read(work)

    async def resume(self, task: Task, claimant: Claimant) -> Task:
        """A member takes its own task back from review."""

        def work(transaction: Transaction) -> Task:
            now, ask = (
                task_rows.load(transaction.connection, task.id),
                ClaimRequest(claimant.member, lambda _: claimant.token_hash),
            )
            if now.state is not task.state or not _takes(transaction.connection, ask):
                raise Refusal(
                    f"Task {task.alias} has moved on, or `{claimant.member}` has no free slot."
                )
            return _claim(transaction, transaction.end_wait(transaction.apply(now, Retry())), ask)

        return await self._tasks.change(work)

    async def members(self) -> list[Member]:
        return await self._database.read(_all)

    async def with_token(self, token_hash: str) -> str | None:
        query = select(members.c.id).filter_by(token_hash=token_hash)
        return next(
            iter(await self._database.read(lambda connection: connection.scalars(query).all())),
            None,
        )

    async def load(self) -> dict[str, int]:
        """The slots in use, by host."""
        query = select(slots.c.host, func.count(slots.c.task_id).label("busy")).group_by(
            slots.c.host
        )
        return await self._database.read(
            lambda connection: {row.host: row.busy for row in connection.execute(query)}
        )

    async def capacity(self) -> dict[str, int]:
        """Of each host that has any slot, free or not."""
        query = select(slots.c.host, func.max(slots.c.capacity).label("most")).group_by(
            slots.c.host
        )
        return await self._database.read(
            lambda connection: {row.host: row.most for row in connection.execute(query)}
        )

    async def tasks_on(self, host: str) -> list[Task]:
        return await self._database.read(lambda connection: _tasks_on(connection, host))

    async def relieve(self, worker: str, for_good: bool) -> None:
        """One that is away gets no more tasks, and loses those whose agents have not begun. For good, it loses all."""

        def work(transaction: Transaction) -> None:
            transaction.set_slots(worker, 0)
            for task in _tasks_on(transaction.connection, worker):
                agent_began = task.stage is not Stage.PREPARE
                if task.worker and (for_good or not agent_began or task.stage is Stage.CLEAN):
                    _forsake(transaction, task, f"`{worker}` went away.", blameless=not agent_began)

        await self._tasks.change(work)

    async def set_host(
        self, name: str, count: int, capabilities: Sequence[str] | None, problem: str | None
    ) -> None:
        def work(transaction: Transaction) -> None:
            transaction.connection.execute(delete(hosts).filter_by(name=name))
            row = {"name": name, "capabilities": json.dumps(capabilities), "problem": problem}
            transaction.connection.execute(insert(hosts), row)
            transaction.set_slots(name, count)

        await self._tasks.change(work)

    async def forget_hosts(self) -> None:
        """At a start: each gets its slots back once it has answered."""

        def work(transaction: Transaction) -> None:
            names = transaction.connection.scalars(select(hosts.c.name)).all()
            transaction.connection.execute(
                delete(slots).where(slots.c.host.in_(names), slots.c.task_id.is_(None))
            )
            transaction.connection.execute(
                update(slots).where(slots.c.host.in_(names)).values(capacity=0)
            )
            transaction.connection.execute(delete(hosts))

        await self._tasks.change(work)

    async def host_problems(self) -> dict[str, str | None]:
        return await self._database.read(
            lambda link: {row.name: row.problem for row in link.execute(select(hosts))}
        )


def start_afresh(connection: Connection) -> None:
    """After a restore, when no clone is left. Only a member that runs its own agent can go on."""
    connection.execute(delete(slots).where(slots.c.task_id.is_(None)))
    connection.execute(update(slots).values(capacity=0))
    transaction = Transaction(connection)
    for host in connection.scalars(select(slots.c.host).distinct()).all():
        for task in _tasks_on(connection, host):
            if task.worker or (task.is_away and not task.attempt.self_run):
                _forsake(transaction, task, "Shiftboss was restored from a backup.", blameless=True)
    transaction.post()


def _forsake(transaction: Transaction, task: Task, reason: str, blameless: bool) -> None:
    transaction.apply(
        task, HostLost(attempt=task.attempt_number, reason=reason, blameless=blameless)
    )
    transaction.to_wake.add(task.id)


def _tasks_on(connection: Connection, host: str) -> list[Task]:
    held = select(slots.c.task_id).where(slots.c.host == host, slots.c.task_id.is_not(None))
    return [task_rows.load(connection, name) for name in connection.scalars(held).all()]


def _takes(connection: Connection, ask: ClaimRequest) -> Callable[[Lane], bool] | None:
    """None if the member can take nothing now. One that never registered has no limit."""
    name = ask.member
    member = _find(connection, name)
    if member and (
        member.status != "online" or len(_slots_of(connection, name)) >= member.max_concurrency
    ):
        return None
    capabilities = (
        ask.capabilities if ask.capabilities is not None else member.capabilities if member else ()
    )

    def takes(lane: Lane) -> bool:
        if (ask.agent_settings or {}).get("harness") == "shell" and not (
            lane.is_script or lane.needs
        ):
            return False
        owner = (
            _find(connection, lane.reserved_for)
            if lane.reserved_for and lane.reserved_for != name
            else None
        )
        return (
            lane.mode == "http_pull"
            and covers(capabilities, lane.needs)
            and not (owner and owner.status == "online")
        )

    return takes


def _claim(transaction: Transaction, task: Task, ask: ClaimRequest) -> Task:
    connection, name = transaction.connection, ask.member
    member, host = _find(connection, name), member_host(name)
    hostname, token_hash = member.hostname if member else None, ask.token_hash(task.alias)
    claimant = Claimant(
        member=name, hostname=hostname, token_hash=token_hash, agent=ask.agent_settings
    )
    task = transaction.apply(task, Assign(host=host, claimant=claimant, agent=ask.agent))
    number = max(_slots_of(connection, name), default=-1) + 1
    connection.execute(
        insert(slots), {"host": host, "number": number, "task_id": task.id, "capacity": 0}
    )
    transaction.to_wake.add(task.id)
    return task


def _go_offline(transaction: Transaction, member: Member, why: str, blameless: bool) -> int:
    _save(transaction.connection, member.but(status="offline"))
    unfinished = [
        task for task in _tasks_on(transaction.connection, member_host(member.id)) if task.is_away
    ]
    for task in unfinished:
        _forsake(transaction, task, f"The member `{member.id}` {why}.", blameless)
    return sum(not task.halt for task in unfinished)


def _slots_of(connection: Connection, name: str) -> dict[int, str]:
    """A member's slots exist only while they are in use."""
    return {
        row.number: row.task_id
        for row in connection.execute(select(slots).filter_by(host=member_host(name)))
    }


def _all(connection: Connection) -> list[Member]:
    documents = connection.scalars(select(members.c.document).order_by(members.c.id))
    return [Member.model_validate_json(document) for document in documents]


def _find(connection: Connection, name: str) -> Member | None:
    document = connection.scalar(select(members.c.document).filter_by(id=name))
    return Member.model_validate_json(document) if document else None


def _load(connection: Connection, name: str) -> Member:
    if member := _find(connection, name):
        return member
    raise NotFound(f"There is no agent `{name}`. Register it first.")


def _save(connection: Connection, member: Member) -> Member:
    connection.execute(
        update(members).filter_by(id=member.id).values(document=member.model_dump_json())
    )
    return member
