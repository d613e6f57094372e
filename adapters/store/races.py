"""Stores races. A change to a race and the changes to its tasks are one transaction."""

import contextlib
from collections.abc import Callable, Sequence

from sqlalchemy import Connection, insert, select, update

from adapters.store import audit, task_rows
from adapters.store.database import Database
from adapters.store.schema import races
from adapters.store.schema import tasks as task_table
from adapters.store.task_creation import add_task
from adapters.store.tasks import Tasks
from adapters.store.transaction import Transaction
from domain.access.names import TEMPORAL
from domain.errors import BadInput, NotFound, Refusal
from domain.races.race import Race, is_merged, merged_refusal
from domain.signals import SHIFTBOSS
from domain.task.attachments import NewAttachment
from domain.task.commands import Halt, Redeliver, StartOperation, StopDelivering
from domain.task.model import Task
from domain.text import plain, shorten
from domain.workflow_ids import race_workflow_id


class Races:
    """The stored races. A race's entries are its tasks."""

    def __init__(self, database: Database, tasks: Tasks) -> None:
        self._database = database
        self._tasks = tasks

    async def create(
        self,
        race: Race,
        entries: Sequence[Task],
        prompt: str,
        most_open: int,
        key: str | None,
        files: Sequence[NewAttachment] = (),
    ) -> Race:
        """Stores a race and its tasks. A repeat with the same key returns the first race."""

        def work(transaction: Transaction) -> Race:
            connection = transaction.connection
            if key and (earlier := connection.scalar(select(races.c.id).filter_by(key=key))):
                return _load(connection, earlier)
            task_ids = tuple(
                add_task(transaction, task, prompt, most_open, files=files).id for task in entries
            )
            created = race.but(tasks=task_ids)
            connection.execute(insert(races).values(id=race.id, key=key, **_columns(created)))
            audit.add(connection, race.owner, "create", race.id)
            transaction.signal(race_workflow_id(race.id))
            return created

        return await self._tasks.change(work)

    async def get(self, name: str) -> Race:
        """Returns the race with this id, or raises NotFound."""
        return await self._database.read(lambda connection: _load(connection, name))

    async def entries(self, wanted: Sequence[Race]) -> list[Task]:
        """Returns these races' tasks in the order of entry, without the deleted ones."""
        task_ids = [task_id for race in wanted for task_id in race.tasks]
        query = select(task_table.c.document).where(task_table.c.id.in_(task_ids))
        loaded = await self._database.read(
            lambda connection: list(map(task_rows.parse, connection.scalars(query)))
        )
        found = {task.id: task for task in loaded if not task.deleted}
        return [found[task_id] for task_id in task_ids if task_id in found]

    async def unfinished(self) -> list[str]:
        """Returns the ids of the races that have not ended."""
        query = select(races.c.id).where(races.c.state.in_(["running", "judging", "delivering"]))
        return await self._database.read(lambda connection: list(connection.scalars(query)))

    async def page(
        self, limit: int, before: int | None, wanted: Callable[[Race], bool] = lambda _: True
    ) -> tuple[list[Race], int | None]:
        """Returns a page of races, newest first, and the next page's cursor."""
        return await self._database.read(
            lambda connection: task_rows.newest(connection, races, Race, limit, before, wanted)
        )

    async def replace(self, seen: Race, work: Callable[[Transaction], Race]) -> None:
        """Replaces a race with the result of `work`, unless the stored race differs from `seen`."""
        await self._change(
            seen.id, lambda transaction, race: work(transaction) if race == seen else race
        )

    async def conclude(self, seen: Race, judged: Race, entries: Sequence[Task]) -> None:
        """Records the judged race, and starts to deliver its winner.

        If an entry has changed since it was judged, as by a retry, the race goes back to running.
        """

        def work(transaction: Transaction) -> Race:
            current = [task_rows.load(transaction.connection, entry.id) for entry in entries]
            if [_evidence(task) for task in current] != [_evidence(task) for task in entries]:
                return seen.but(state="running")
            if not judged.winner:
                return judged.but(state="failed")
            return _declare_winner(transaction, judged, judged.winner)

        await self.replace(seen, work)

    async def abort(self, name: str, by: str | None = SHIFTBOSS) -> Race:
        """Aborts a race and its unsettled tasks, and stops the delivery of its winner.

        `by` is None if the caller is the race's own workflow.
        """

        def work(transaction: Transaction, race: Race) -> Race:
            if race.has_ended:
                raise Refusal(f"Race {race.id} is {race.state}: there is nothing to abort.")
            for task_id in race.tasks:
                task = task_rows.load(transaction.connection, task_id)
                if not task.settled:
                    halt = Halt(verb="abort", reason="Its race was aborted.")
                    with contextlib.suppress(Refusal):
                        transaction.apply_and_signal(task, halt, by=race_workflow_id(race.id))
            if race.winner:
                winner = task_rows.load(transaction.connection, race.winner)
                transaction.apply(winner, StopDelivering())
            if by:
                transaction.signal(race_workflow_id(race.id), "abort", by)
            audit.add(transaction.connection, by or TEMPORAL, "abort", race.id)
            return race.but(state="aborted", winner=None, reason="It was aborted.")

        return await self._change(name, work)

    async def pick(self, name: str, entry: str, by: str = SHIFTBOSS) -> Race:
        """Makes the entry that a person chose the winner of an ended race."""

        def work(transaction: Transaction, race: Race) -> Race:
            task = task_rows.find(transaction.connection, entry)
            if not task or task.id not in race.tasks:
                raise BadInput(
                    f"`{shorten(plain(entry), 200)}` is not in this race. "
                    f"Its entries: {', '.join(race.tasks)}."
                )
            if not race.has_ended:
                raise Refusal(f"Race {race.id} is {race.state}. Wait for its end, or abort it.")
            _require_none_merged(transaction.connection, race, task)
            if not (task.receipt and task.receipt.deliverable):
                raise Refusal(f"Task {task.alias} has no accepted commit.")
            if race.winner and race.winner != task.id:
                _revoke_win(transaction, task_rows.load(transaction.connection, race.winner), by)
            transaction.signal(race_workflow_id(race.id), "pick", by)
            audit.add(transaction.connection, by, "pick", race.id, task.id)
            picked = race.but(reason=f"A person picked {task.spec.agent} ({task.id}).")
            return _declare_winner(transaction, picked, task.id)

        return await self._change(name, work)

    async def _change(self, name: str, work: Callable[[Transaction, Race], Race]) -> Race:
        """Loads a race, passes it through `work` and saves the result, in one transaction."""

        def transact(transaction: Transaction) -> Race:
            after = work(transaction, _load(transaction.connection, name))
            transaction.connection.execute(
                update(races).filter_by(id=name).values(**_columns(after))
            )
            return after

        return await self._tasks.change(transact)


def _evidence(task: Task) -> tuple[object, ...]:
    """Returns the facts about an entry that a judgement depends on."""
    return task.attempt_number, task.settled, task.deleted, task.receipt


def _require_none_merged(connection: Connection, race: Race, picked: Task) -> None:
    """Refuses a pick once an entry is merged or being merged, unless it makes that entry win."""
    for task_id in race.tasks:
        if task_id == picked.id and task_id != race.winner:
            continue
        entry = task_rows.load(connection, task_id)
        if is_merged(entry):
            raise merged_refusal(entry)
        if entry.merging:
            raise Refusal(f"Task {entry.alias} is being merged. To pick another, `stop` it first.")


def _revoke_win(transaction: Transaction, task: Task, by: str) -> None:
    """Stops delivering the previous winner, and asks for its branch to be deleted."""
    if task.deleted:
        return
    if task.is_busy or not task.settled:
        raise Refusal(f"The winner so far, {task.alias}, is at work. Wait for that, or `stop` it.")
    task = transaction.apply(task, StopDelivering())
    if task.delivered_commit:
        # This is refused while a pull request is open. People then decide about the branch.
        with contextlib.suppress(Refusal):
            transaction.apply_and_signal(task, StartOperation(errand="delete-branch"), by)


def _declare_winner(transaction: Transaction, race: Race, winner: str) -> Race:
    """Returns the race with its winner set, and starts the delivery if the race asks for one."""
    task = task_rows.load(transaction.connection, winner)
    if race.deliver and not task.merged_commit:
        redeliver = Redeliver(from_now_on=True, pull_request=race.pull_request)
        transaction.apply_and_signal(task, redeliver, by=race_workflow_id(race.id))
    return race.but(state="delivering", winner=winner, error=None)


def _load(connection: Connection, name: str) -> Race:
    query = select(races.c.document).filter_by(id=name)
    if name.isprintable() and (document := connection.scalar(query)):
        return Race.model_validate_json(document)
    raise no_such_race(name)


def no_such_race(name: str) -> NotFound:
    """Returns the error for a name that no race has."""
    return NotFound(f"There is no race `{shorten(plain(name), 200)}`.")


def _columns(race: Race) -> dict[str, str]:
    return {"state": race.state, "document": race.model_dump_json()}
