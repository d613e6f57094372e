"""Records each model call before it is made. The call's row reserves its share of the budget.

A call in progress has a lease, which its process renews. If the process dies, the lease expires:
the reservation is gone, and the row remains as a charge for the estimated input. So nothing has to
clean up after a crash.
"""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Row,
    bindparam,
    case,
    delete,
    func,
    insert,
    or_,
    select,
    update,
)

from adapters.store import direct, key_budgets
from adapters.store.database import Database
from adapters.store.running_totals import PeriodSpending, Visible, is_visible, usage_query
from adapters.store.schema import invocations, labels
from adapters.store.schema import model_calls as calls
from adapters.store.task_rows import BY_TOKEN, load, parse
from domain.agents.invocation import Invocation
from domain.errors import Unauthorized, Unavailable
from domain.llm.budget import CallEstimate, Cap, Grant, NoPrice, grant
from domain.llm.usage import Grouping, Tokens, Usage
from domain.task.attempt import Failure
from domain.task.model import Task
from domain.task.states import Stage


@dataclass(frozen=True)
class Reviewer:
    """An agent that reads a task's change in the verify stage, and is paid from the task's budget.

    It needs no token, and a call of its own that is refused is no obstacle to the task.
    """

    task: Task
    agent: str


Payer = Task | Invocation | Reviewer


def budget_holder(payer: Payer) -> Task | Invocation:
    """Returns the task or the invocation whose budget a payer spends."""
    return payer.task if isinstance(payer, Reviewer) else payer


# Dollars and tokens that are spent, and dollars and tokens that are reserved.
_Spending = Row[Any, Any, Any, Any]

LEASE_SECONDS = 12
# Without this delay, the store's thread would take the GIL while the answer is being sent.
_CLOSE_DELAY_SECONDS = 0.002

_OPEN = calls.c.lease_until > bindparam("now")
_CLOSED = or_(calls.c.lease_until.is_(None), calls.c.lease_until <= bindparam("now"))
_INSERT = insert(calls).returning(calls.c.id)
_SETTLE = update(calls).where(calls.c.id == bindparam("call"))
# In the order of the fields of `Usage`. The cost is null unless every call has a price.
_USAGE = (
    func.count(),
    func.sum(calls.c.input_tokens),
    func.sum(calls.c.cached_tokens),
    func.sum(calls.c.output_tokens),
    case((func.count(calls.c.cost_usd) == func.count(), func.sum(calls.c.cost_usd))),
)
_TOTALS = (
    select(calls.c.task_id, *_USAGE)
    .where(calls.c.task_id.in_(bindparam("task_ids", expanding=True)), _CLOSED)
    .group_by(calls.c.task_id)
)
_TOTALS_OF_ACCOUNTS = (
    select(calls.c.account, *_USAGE)
    .where(calls.c.account.in_(bindparam("accounts", expanding=True)), _CLOSED)
    .group_by(calls.c.account)
)
_SPENDING = select(
    func.sum(case((_CLOSED, calls.c.cost_usd))).label("spent_usd"),
    func.sum(case((_CLOSED, calls.c.input_tokens + calls.c.output_tokens))).label("spent_tokens"),
    func.sum(case((_OPEN, calls.c.reserved_usd))).label("reserved_usd"),
    func.sum(case((_OPEN, calls.c.reserved_tokens))).label("reserved_tokens"),
)
_OF_TASK = _SPENDING.where(calls.c.task_id == bindparam("payer"))
_OF_ACCOUNT = _SPENDING.where(calls.c.account == bindparam("payer"))


@dataclass(frozen=True)
class Reservation:
    """A model call in progress, and what it was granted."""

    id: int
    grant: Grant
    payer: Payer  # as it was when the call was reserved
    is_capped: bool = False  # whether any budget holds for it


class Ledger:
    """The record of model calls, which enforces budgets and reports usage."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._open_calls: set[int] = set()
        self._pending_writes: set[asyncio.Task[None]] = set()
        self._call_closed = asyncio.Event()

    async def reserve(
        self, payer: Payer, model: str, ask: CallEstimate, priced: bool, caps: Sequence[Cap]
    ) -> Reservation | Failure:
        """Reserves a call's worst-case cost, or returns the failure that forbids the call.

        The daily budget of the payer's owner holds beside `caps`. If only the calls in progress
        leave too little room, this waits for them. Most calls cost far less than they reserve.
        Raises `NoPrice` if the call is not priced and a budget is in dollars.
        """

        def work(connection: Connection) -> Reservation | Failure | None:
            current_payer, payer_columns = _check_payer(connection, payer)
            all_caps = [*caps, *key_budgets.caps_of(connection, _owner_of(payer))]
            in_dollars = [cap for cap in all_caps if cap.unit == "usd"]
            if in_dollars and not priced:
                raise NoPrice(model, in_dollars[-1])
            now = datetime.now(UTC)
            granted = grant(ask, _with_spending(connection, payer, all_caps, now), now)
            if not isinstance(granted, Grant):
                return granted
            row = payer_columns | {
                "owner": _owner_of(payer),
                "model": model,
                "at": now.timestamp(),
                "day": str(now.date()),
                "input_tokens": ask.input_tokens,
                "output_tokens": 0,
                "estimated": True,
                "reserved_usd": ask.worst("usd", granted.output),
                "reserved_tokens": int(ask.worst("tokens", granted.output)),
                "cost_usd": ask.input_usd if priced else None,
                "lease_until": now.timestamp() + LEASE_SECONDS,
            }
            if connection.dialect.insert_returning:
                call_id = direct.scalar(connection, _INSERT, row)
            else:  # SQLite before 3.35
                call_id = connection.execute(insert(calls), row).lastrowid
            return Reservation(call_id, granted, current_payer, is_capped=bool(all_caps))

        while True:
            call_closed = self._call_closed
            result = await self._database.write(work)
            if result is not None:
                break
            with contextlib.suppress(TimeoutError):  # another process's calls end unannounced
                await asyncio.wait_for(call_closed.wait(), 0.5)
        if isinstance(result, Reservation):
            self._open_calls.add(result.id)
        return result

    def settle(
        self, call: Reservation, model: str, tokens: Tokens, cost_usd: float | None, estimated: bool
    ) -> None:
        """Replaces a reservation with the call's real usage.

        The write happens in the background, so that the agent's answer does not wait for the disk.
        """
        values = {
            "call": call.id,
            "model": model,
            "input_tokens": tokens.input,
            "output_tokens": tokens.output,
            "cached_tokens": tokens.cached,
            "cache_written_tokens": tokens.cache_written,
            "cost_usd": cost_usd,
            "estimated": estimated,
            "lease_until": None,
            "at": time.time(),
        }
        self._close(call, _SETTLE, values)

    def release(self, call: Reservation) -> None:
        """Cancels a reservation without a charge, for a call on which the provider did no work."""
        self._close(call, delete(calls).where(calls.c.id == call.id), {})

    async def flush(self) -> None:
        """Waits up to five seconds for the background writes of `settle` and `release`."""
        if self._pending_writes:
            await asyncio.wait(self._pending_writes, timeout=5)

    async def renew_leases(self) -> None:
        """Renews the leases of this process's calls in progress, until it is cancelled."""
        while True:
            await asyncio.sleep(LEASE_SECONDS / 4)
            if self._open_calls:
                renewal = update(calls).where(
                    calls.c.id.in_(list(self._open_calls)), calls.c.lease_until.is_not(None)
                )
                await self._execute(renewal, {"lease_until": time.time() + LEASE_SECONDS})

    async def standing(
        self, task: Task | None, caps: Sequence[Cap], owner: str | None = None
    ) -> list[Cap]:
        """Returns the caps, and the owner's daily budget if any, with what is used of each."""

        def work(connection: Connection) -> list[Cap]:
            own_caps = key_budgets.caps_of(connection, owner) if owner else []
            return _with_spending(connection, task, [*caps, *own_caps], datetime.now(UTC))

        await self.flush()
        return await self._database.read(work)

    async def last_call_at(self, task: Task) -> float:
        """Returns the time of a task's last model call: in the future during a call, 0 if none."""
        latest = func.max(func.coalesce(calls.c.lease_until, calls.c.at))
        query = select(latest).where(calls.c.task_id == task.id)
        return await self._database.read(lambda connection: connection.scalar(query)) or 0

    async def totals(self, task_ids: Sequence[str]) -> dict[str, Usage]:
        """Returns the usage of each task's finished calls, by task id."""
        used = await self._usage(_TOTALS, task_ids=task_ids)
        return {task_id: used.get(task_id, Usage()) for task_id in task_ids}

    async def totals_of_plans(self, plan_ids: Sequence[str]) -> dict[str, Usage]:
        """Returns the usage of all of each plan's tasks, by plan id."""
        used = await self._usage(_TOTALS_OF_ACCOUNTS, accounts=plan_ids)
        return {plan_id: used.get(plan_id, Usage()) for plan_id in plan_ids}

    async def report(
        self, by: Grouping, since: date, label: str | None = None, visible: Visible | None = None
    ) -> dict[str, Usage]:
        """Returns the usage since a day, grouped by one column, optionally for one label."""
        if not label:
            return await self._usage(usage_query(by, since, visible))
        column: ColumnElement[str] = calls.c[by]
        labelled = select(labels.c.task_id).filter_by(label=label)
        query = (
            select(column, *_USAGE)
            .where(calls.c.task_id.in_(labelled), calls.c.day >= str(since), _CLOSED)
            .where(is_visible(calls, visible))
            .group_by(column)
            .order_by(column)
        )
        return await self._usage(query)

    async def _usage(self, query: Any, **values: object) -> dict[str, Usage]:
        """Runs a query that selects a name and `_USAGE`, and returns the usage by name."""
        await self.flush()
        rows = await self._database.read(
            lambda connection: connection.execute(query, values | {"now": time.time()}).all()
        )
        return {
            name: Usage.model_validate(dict(zip(Usage.model_fields, sums, strict=True)))
            for name, *sums in rows
        }

    def _close(self, call: Reservation, statement: Any, values: dict[str, Any]) -> None:
        """Runs a call's last statement in the background, retrying while the store is down."""

        async def write() -> None:
            await asyncio.sleep(_CLOSE_DELAY_SECONDS)
            while call.id in self._open_calls:
                try:
                    await self._execute(statement, values)
                    self._open_calls.discard(call.id)
                except Unavailable:
                    await asyncio.sleep(1)
            self._call_closed.set()
            self._call_closed = asyncio.Event()

        pending = asyncio.create_task(write())
        self._pending_writes.add(pending)
        pending.add_done_callback(self._pending_writes.discard)

    async def _execute(self, statement: Any, values: dict[str, Any]) -> None:
        await self._database.write(lambda connection: connection.execute(statement, values).close())


def _owner_of(payer: Payer) -> str:
    holder = budget_holder(payer)
    return holder.spec.owner if isinstance(holder, Task) else holder.owner


def _with_spending(
    connection: Connection, payer: Payer | None, caps: Sequence[Cap], now: datetime
) -> list[Cap]:
    """Returns the caps with their spent and reserved amounts filled in."""
    owner = next((cap.owner for cap in caps if cap.owner), None)
    periods = None
    filled = []
    for cap in caps:
        if cap.scope == "task":
            row = _spending_of_payer(connection, payer, now)
            spent = float(getattr(row, f"spent_{cap.unit}") or 0)
            reserved = float(getattr(row, f"reserved_{cap.unit}") or 0)
            filled.append(cap.but(spent=spent, reserved=reserved))
        else:
            periods = periods or PeriodSpending(connection, owner, now)
            filled.append(periods.fill_in(cap))
    return filled


def _spending_of_payer(connection: Connection, payer: Payer | None, now: datetime) -> _Spending:
    """Returns what counts against a payer's own budget. A race or a plan has one budget."""
    holder = budget_holder(payer) if payer else None
    holder_id = holder.id if holder else None
    account = holder.spec.account if isinstance(holder, Task) else holder_id
    query = _OF_ACCOUNT if account else _OF_TASK
    return connection.execute(query, {"payer": account or holder_id, "now": now.timestamp()}).one()


def _check_payer(connection: Connection, payer: Payer) -> tuple[Payer, dict[str, object]]:
    """Returns the payer as it is now, and the ledger columns that identify it.

    Raises Unauthorized if the attempt or the invocation has ended, since it may spend no more.
    """
    if isinstance(payer, Invocation):
        if not connection.scalar(select(invocations.c.id).filter_by(id=payer.id, state="running")):
            raise Unauthorized("The invocation has ended.")
        return payer, {
            "account": payer.id,
            "attempt": 0,
            "agent": payer.agent,
            "repo": payer.tree.address if payer.tree else "",
        }
    if isinstance(payer, Reviewer):
        task = load(connection, payer.task.id)
        if (task.attempt_number, task.stage) != (payer.task.attempt_number, Stage.VERIFY):
            raise Unauthorized("The attempt is no longer being verified.")
        return payer, _columns_of(task) | {"agent": payer.agent}
    document = direct.scalar(connection, BY_TOKEN, {"key": payer.attempt.token_hash})
    if not document:
        raise Unauthorized("The attempt has ended, and its token with it.")
    return parse(document), _columns_of(payer)


def _columns_of(task: Task) -> dict[str, object]:
    return {
        "task_id": task.id,
        "attempt": task.attempt_number,
        "agent": task.spec.agent,
        "repo": task.spec.address,
        "account": task.spec.account,
    }
