"""The ledger of model calls. Each is written before it is made, and that row is its reservation.

A call under way has a lease, which its process renews. If the process dies the lease runs out: the reservation is
gone, and the row stands as a charge for the estimated input. So nothing has to clean up after a crash.
"""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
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

from adapters.store.database import Database
from adapters.store.schema import invocations, labels, tasks
from adapters.store.schema import model_calls as calls
from adapters.store.task_rows import parse
from domain.agents.invocation import Invocation
from domain.errors import Unauthorized, Unavailable
from domain.llm.budget import CallEstimate, Cap, Grant, grant
from domain.llm.usage import Grouping, Tokens, Usage
from domain.task.model import Failure, Task

Payer = Task | Invocation

LEASE_SECONDS = 12
_ANSWER_FIRST_SECONDS = (
    0.002  # the store's thread would take the interpreter from the answer being sent
)

_OPEN = calls.c.lease_until > bindparam("now")
_CLOSED = or_(calls.c.lease_until.is_(None), calls.c.lease_until <= bindparam("now"))
_INSERT, _SETTLE = insert(calls), update(calls).where(calls.c.id == bindparam("call"))
_HAS_TOKEN = select(tasks.c.document).where(tasks.c.token_hash == bindparam("hash"))
_USAGE = (
    func.count(),
    *(
        func.sum(column)
        for column in (calls.c.input_tokens, calls.c.cached_tokens, calls.c.output_tokens)
    ),
    case((func.count(calls.c.cost_usd) == func.count(), func.sum(calls.c.cost_usd))),
)
_TOTALS = (
    select(calls.c.task_id, *_USAGE)
    .where(calls.c.task_id.in_(bindparam("task_ids", expanding=True)), _CLOSED)
    .group_by(calls.c.task_id)
)
_STANDING = select(
    func.sum(case((_CLOSED, calls.c.cost_usd))).label("spent_usd"),
    func.sum(case((_CLOSED, calls.c.input_tokens + calls.c.output_tokens))).label("spent_tokens"),
    func.sum(case((_OPEN, calls.c.reserved_usd))).label("reserved_usd"),
    func.sum(case((_OPEN, calls.c.reserved_tokens))).label("reserved_tokens"),
)
_OF_TASK = _STANDING.where(calls.c.task_id == bindparam("payer"))
_OF_ACCOUNT = _STANDING.where(calls.c.account == bindparam("payer"))
_OF_DAYS = _STANDING.where(calls.c.day >= bindparam("first"), calls.c.day < bindparam("end"))


@dataclass(frozen=True)
class Reservation:
    id: int
    grant: Grant
    payer: Payer  # as it was at that moment


class Ledger:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._open: set[int] = set()
        self._closing: set[asyncio.Task[None]] = set()
        self._one_closed = asyncio.Event()
        self._old_days: dict[tuple[date, date], Row[Any, Any, Any, Any]] = {}

    async def reserve(
        self, payer: Payer, model: str, ask: CallEstimate, priced: bool, caps: Sequence[Cap]
    ) -> Reservation | Failure:
        """If only the calls under way leave too little room, this waits for them: most cost far less than they may."""

        def work(connection: Connection) -> Reservation | Failure | None:
            current, row = _look_up(connection, payer)
            now = datetime.now(UTC)
            granted = grant(ask, self._standing(connection, payer, caps, now), now)
            if not isinstance(granted, Grant):
                return granted
            output = granted.output
            facts = row | {"model": model, "at": now.timestamp(), "day": str(now.date())}
            estimate = {"input_tokens": ask.input_tokens, "output_tokens": 0, "estimated": True}
            worst = {
                "reserved_usd": ask.worst("usd", output),
                "reserved_tokens": int(ask.worst("tokens", output)),
            }
            lease = {
                "cost_usd": ask.input_usd if priced else None,
                "lease_until": now.timestamp() + LEASE_SECONDS,
            }
            key = connection.execute(_INSERT, facts | estimate | worst | lease).inserted_primary_key
            assert key is not None
            return Reservation(key[0], granted, current)

        while True:
            one_closed = self._one_closed
            if (result := await self._database.write(work)) is not None:
                break
            with contextlib.suppress(TimeoutError):  # another process's calls end unannounced
                await asyncio.wait_for(one_closed.wait(), 0.5)
        if isinstance(result, Reservation):
            self._open.add(result.id)
        return result

    def settle(
        self, call: Reservation, model: str, tokens: Tokens, cost_usd: float | None, estimated: bool
    ) -> None:
        """Returns at once, so that the agent's answer waits for no disk."""
        counts = {
            "input_tokens": tokens.input,
            "output_tokens": tokens.output,
            "cached_tokens": tokens.cached,
        }
        rest = {
            "cache_written_tokens": tokens.cache_written,
            "cost_usd": cost_usd,
            "estimated": estimated,
        }
        self._close(
            call,
            _SETTLE,
            counts
            | rest
            | {"call": call.id, "model": model, "lease_until": None, "at": time.time()},
        )

    def release(self, call: Reservation) -> None:
        """The provider did no work, so there is nothing to charge."""
        self._close(call, delete(calls).where(calls.c.id == call.id), {})

    async def flush(self) -> None:
        if self._closing:
            await asyncio.wait(self._closing, timeout=5)

    async def renew_leases(self) -> None:
        while True:
            await asyncio.sleep(LEASE_SECONDS / 4)
            if self._open:
                renewal = update(calls).where(
                    calls.c.id.in_(list(self._open)), calls.c.lease_until.is_not(None)
                )
                await self._execute(renewal, {"lease_until": time.time() + LEASE_SECONDS})

    async def standing(self, task: Task | None, caps: Sequence[Cap]) -> list[Cap]:
        await self.flush()
        return await self._database.read(
            lambda connection: self._standing(connection, task, caps, datetime.now(UTC))
        )

    async def last_call_at(self, task: Task) -> float:
        """In the future while a call is under way."""
        query = select(func.max(func.coalesce(calls.c.lease_until, calls.c.at))).where(
            calls.c.task_id == task.id
        )
        return await self._database.read(lambda connection: connection.scalar(query)) or 0

    async def totals(self, task_ids: Sequence[str]) -> dict[str, Usage]:
        used = await self._usage(_TOTALS, task_ids=task_ids)
        return {task_id: used.get(task_id, Usage()) for task_id in task_ids}

    async def report(self, by: Grouping, since: date, label: str | None = None) -> dict[str, Usage]:
        column: ColumnElement[str] = calls.c[by]
        query = (
            select(column, *_USAGE)
            .where(calls.c.day >= str(since), _CLOSED)
            .group_by(column)
            .order_by(column)
        )
        labelled = calls.c.task_id.in_(select(labels.c.task_id).filter_by(label=label))
        return await self._usage(query.where(labelled) if label else query)

    async def _usage(self, query: Any, **values: object) -> dict[str, Usage]:
        await self.flush()
        rows = await self._database.read(
            lambda link: link.execute(query, values | {"now": time.time()}).all()
        )
        return {
            name: Usage.model_validate(dict(zip(Usage.model_fields, sums, strict=True)))
            for name, *sums in rows
        }

    def _standing(
        self, connection: Connection, payer: Payer | None, caps: Sequence[Cap], now: datetime
    ) -> list[Cap]:
        def days(first: date, end: date) -> Row[Any, Any, Any, Any]:
            return connection.execute(
                _OF_DAYS, {"first": str(first), "end": str(end), "now": now.timestamp()}
            ).one()

        def sums(cap: Cap) -> list[Row[Any, Any, Any, Any]]:
            today, tomorrow = now.date(), now.date() + timedelta(days=1)
            if cap.scope == "task":
                account = payer.spec.race if isinstance(payer, Task) else payer and payer.id
                values = {"payer": account or (payer and payer.id), "now": now.timestamp()}
                return [connection.execute(_OF_ACCOUNT if account else _OF_TASK, values).one()]
            if cap.scope == "daily":
                return [days(today, tomorrow)]
            old = (today.replace(day=1), max(today.replace(day=1), today - timedelta(days=1)))
            known = self._old_days.get(old) or days(
                *old
            )  # no call is still open from before yesterday
            self._old_days = {old: known}
            return [known, days(old[1], tomorrow)]

        def total(rows: list[Row[Any, Any, Any, Any]], name: str) -> float:
            return sum(float(getattr(row, name) or 0) for row in rows)

        found = [(cap, sums(cap)) for cap in caps]
        return [
            cap.but(
                spent=total(rows, f"spent_{cap.unit}"), reserved=total(rows, f"reserved_{cap.unit}")
            )
            for cap, rows in found
        ]

    def _close(self, call: Reservation, statement: Any, values: dict[str, Any]) -> None:
        async def write() -> None:
            await asyncio.sleep(_ANSWER_FIRST_SECONDS)
            while call.id in self._open:
                try:
                    await self._execute(statement, values)
                    self._open.discard(call.id)
                except Unavailable:
                    await asyncio.sleep(1)
            one_closed, self._one_closed = self._one_closed, asyncio.Event()
            one_closed.set()

        self._closing.add(closing := asyncio.create_task(write()))
        closing.add_done_callback(self._closing.discard)

    async def _execute(self, statement: Any, values: dict[str, Any]) -> None:
        await self._database.write(lambda connection: connection.execute(statement, values).close())


def _look_up(connection: Connection, payer: Payer) -> tuple[Payer, dict[str, object]]:
    """The payer as it is now, and what its row in the ledger says of it. One that has ended can spend nothing."""
    if isinstance(payer, Invocation):
        if not connection.scalar(select(invocations.c.id).filter_by(id=payer.id, state="running")):
            raise Unauthorized("The invocation has ended.")
        return payer, {
            "account": payer.id,
            "attempt": 0,
            "agent": payer.agent,
            "repo": payer.tree.address if payer.tree else "",
        }
    if not (document := connection.scalar(_HAS_TOKEN, {"hash": payer.attempt.token_hash})):
        raise Unauthorized("The attempt has ended, and its token with it.")
    row = {
        "task_id": payer.id,
        "attempt": payer.attempt_number,
        "agent": payer.spec.agent,
        "repo": payer.spec.address,
    }
    return parse(document), {**row, "account": payer.spec.race}
