"""Races. Each change to one is a single transaction with what it does to its entries."""

import contextlib
from collections.abc import Callable, Sequence

from sqlalchemy import Connection, insert, select, update

from adapters.store import task_rows
from adapters.store.database import Database
from adapters.store.schema import races
from adapters.store.tasks import Tasks, add_task
from adapters.store.transaction import Transaction
from domain.errors import BadInput, NotFound, Refusal
from domain.races.race import Race
from domain.task.commands import Halt, Redeliver, StartOperation, StopDelivering
from domain.task.model import Task
from domain.text import plain, shorten


class Races:
    def __init__(self, database: Database, tasks: Tasks) -> None:
        self._database, self._tasks = database, tasks

    async def create(
        self, race: Race, entries: Sequence[Task], prompt: str, most_open: int, key: str | None
    ) -> Race:
        def work(transaction: Transaction) -> Race:
            if earlier := key and transaction.connection.scalar(
                select(races.c.id).filter_by(key=key)
            ):
                return _load(transaction.connection, earlier)
            made = race.but(
                tasks=tuple(add_task(transaction, task, prompt, most_open).id for task in entries)
            )
            transaction.connection.execute(
                insert(races).values(id=race.id, key=key, **_columns(made))
            )
            return made

        return await self._tasks.change(work)

    async def get(self, name: str) -> Race:
        return await self._database.read(lambda connection: _load(connection, name))

    async def unfinished(self) -> list[str]:
        query = select(races.c.id).where(races.c.state.in_(["running", "judging", "delivering"]))
        return await self._database.read(lambda connection: list(connection.scalars(query)))

    async def page(self, limit: int, before: int | None) -> tuple[list[Race], int | None]:
        return await self._database.read(
            lambda connection: task_rows.newest(connection, races, Race, limit, before)
        )

    async def replace(self, seen: Race, work: Callable[[Transaction], Race]) -> None:
        """Unless it has changed since it was seen."""
        await self._change(
            seen.id, lambda transaction, race: work(transaction) if race == seen else race
        )

    async def conclude(self, seen: Race, judged: Race, entries: Sequence[Task]) -> None:
        """Unless an entry has been tried again since it was judged."""

        def work(transaction: Transaction) -> Race:
            now = [task_rows.load(transaction.connection, entry.id) for entry in entries]
            if [_evidence(task) for task in now] != [_evidence(task) for task in entries]:
                return seen.but(state="running")
            return (
                _declare(transaction, judged, judged.winner)
                if judged.winner
                else judged.but(state="failed")
            )

        await self.replace(seen, work)

    async def abort(self, name: str) -> Race:
        def work(transaction: Transaction, race: Race) -> Race:
            if race.has_ended:
                raise Refusal(f"Race {race.id} is {race.state}: there is nothing to abort.")
            for task in (task_rows.load(transaction.connection, entry) for entry in race.tasks):
                if not task.settled:
                    with contextlib.suppress(Refusal):
                        transaction.to_wake.add(
                            transaction.apply(
                                task, Halt(verb="abort", reason="Its race was aborted.")
                            ).id
                        )
            if race.winner:
                transaction.apply(
                    task_rows.load(transaction.connection, race.winner), StopDelivering()
                )
            return race.but(state="aborted", winner=None, reason="It was aborted.")

        return await self._change(name, work)

    async def pick(self, name: str, entry: str) -> Race:
        def work(transaction: Transaction, race: Race) -> Race:
            task = task_rows.find(transaction.connection, entry)
            if not task or task.id not in race.tasks:
                raise BadInput(
                    f"`{shorten(plain(entry), 200)}` is not in this race. Its entries: {', '.join(race.tasks)}."
                )
            if not race.has_ended:
                raise Refusal(f"Race {race.id} is {race.state}. Wait for its end, or abort it.")
            if not (task.receipt and task.receipt.deliverable):
                raise Refusal(f"Task {task.alias} has no accepted commit.")
            if race.winner and race.winner != task.id:
                _unseat(transaction, task_rows.load(transaction.connection, race.winner))
            return _declare(
                transaction,
                race.but(reason=f"A person picked {task.spec.agent} ({task.id})."),
                task.id,
            )

        return await self._change(name, work)

    async def _change(self, name: str, work: Callable[[Transaction, Race], Race]) -> Race:
        def transact(transaction: Transaction) -> Race:
            after = work(transaction, _load(transaction.connection, name))
            transaction.connection.execute(
                update(races).filter_by(id=name).values(**_columns(after))
            )
            return after

        return await self._tasks.change(transact)


def _evidence(task: Task) -> tuple[object, ...]:
    return task.attempt_number, task.settled, task.deleted, task.receipt


def _unseat(transaction: Transaction, task: Task) -> None:
    if task.deleted:
        return
    if task.is_busy or not task.settled:
        raise Refusal(f"The winner so far, {task.alias}, is at work. Wait for that, or `stop` it.")
    task = transaction.apply(task, StopDelivering())
    if task.delivered_commit:
        with contextlib.suppress(
            Refusal
        ):  # with a pull request open, its fate is for people to decide
            transaction.to_wake.add(
                transaction.apply(task, StartOperation(errand="delete-branch")).id
            )


def _declare(transaction: Transaction, race: Race, winner: str) -> Race:
    task = task_rows.load(transaction.connection, winner)
    if race.deliver and not task.merged_commit:
        transaction.to_wake.add(
            transaction.apply(task, Redeliver(from_now_on=True, pull_request=race.pull_request)).id
        )
    return race.but(state="delivering", winner=winner, error=None)


def _load(connection: Connection, name: str) -> Race:
    if document := name.isprintable() and connection.scalar(
        select(races.c.document).filter_by(id=name)
    ):
        return Race.model_validate_json(document)
    raise NotFound(f"There is no race `{shorten(plain(name), 200)}`.")


def _columns(race: Race) -> dict[str, str]:
    return {"state": race.state, "document": race.model_dump_json()}
