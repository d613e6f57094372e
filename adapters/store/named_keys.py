"""Stores named keys, by the hashes of their texts."""

from collections.abc import Collection

from sqlalchemy import Connection, bindparam, delete, func, insert, select

from adapters.store import audit, run_rows, task_rows
from adapters.store.database import Database
from adapters.store.schema import named_keys, revoked_budgets, runs, tasks
from adapters.store.tasks import Tasks
from adapters.store.transaction import Transaction
from domain.access.keys import Key
from domain.errors import NotFound, Refusal
from domain.task.states import State
from domain.text import plain, shorten
from domain.workflow_ids import pipeline_workflow_id

_BY_DIGEST = select(named_keys.c.document).where(named_keys.c.digest == bindparam("key"))


class NamedKeys:
    """The stored keys. Nothing is cached, so a change holds at once in every process."""

    def __init__(self, database: Database, tasks: Tasks) -> None:
        self._database = database
        self._tasks = tasks

    async def add(self, key: Key, digest: str, by: str) -> None:
        """Stores a key, or raises Refusal if another key has its name.

        The key's budget replaces that of any revoked key of the same name.
        """

        def work(transaction: Transaction) -> None:
            connection = transaction.connection
            same_name = func.lower(named_keys.c.name) == key.name.lower()
            if taken := connection.scalar(select(named_keys.c.name).where(same_name)):
                raise Refusal(f"There is a key `{taken}` already. To replace it, revoke it first.")
            row = {"name": key.name, "digest": digest, "daily_usd": key.daily_usd}
            connection.execute(insert(named_keys).values(**row, document=key.model_dump_json()))
            terms = key.model_dump_json(exclude={"name", "created_at"}, exclude_defaults=True)
            audit.add(connection, by, "add-key", key.name, terms)
            if connection.execute(delete(revoked_budgets).filter_by(name=key.name)).rowcount:
                _wake_work_on_hold(transaction, key.name)

        await self._tasks.change(work)

    async def revoke(self, name: str, by: str) -> None:
        """Deletes a key, or raises NotFound. Its budget still holds for the work that it owns."""

        def work(connection: Connection) -> None:
            query = select(named_keys.c.daily_usd).filter_by(name=name)
            key = connection.execute(query).first() if name.isprintable() else None
            if key is None:
                shown = shorten(plain(name), 200)
                raise NotFound(f"There is no key `{shown}`. `shiftboss keys ls` lists them.")
            connection.execute(delete(named_keys).filter_by(name=name))
            if key.daily_usd is not None:
                budget = {"name": name, "daily_usd": key.daily_usd}
                connection.execute(insert(revoked_budgets), budget)
            audit.add(connection, by, "revoke-key", name)

        await self._database.write(work)

    async def find(self, digest: str) -> Key | None:
        """Returns the key whose text has this hash, if any."""
        document = await self._database.look_up(_BY_DIGEST, digest)
        return Key.model_validate_json(document) if document else None

    async def all(self) -> list[Key]:
        """Returns every key, by name."""
        query = select(named_keys.c.document).order_by(named_keys.c.name)
        documents = await self._database.read(lambda connection: connection.scalars(query).all())
        return list(map(Key.model_validate_json, documents))

    async def still_valid(self, digests: Collection[str]) -> set[str]:
        """Returns those of these hashes whose keys are neither revoked nor expired."""
        query = select(named_keys).where(named_keys.c.digest.in_(digests))
        rows = await self._database.glance(lambda connection: connection.execute(query).all())
        return {row.digest for row in rows if not Key.model_validate_json(row.document).has_expired}


def _wake_work_on_hold(transaction: Transaction, owner: str) -> None:
    """Has the tasks and runs that wait for an owner's budget look at it again."""
    connection = transaction.connection
    waiting = select(tasks.c.document).filter_by(owner=owner, state=State.WAITING)
    for task in map(task_rows.parse, connection.scalars(waiting).all()):
        if task.hold and task.hold.key_usd is not None:
            transaction.to_wake.add(task.id)
    for run in run_rows.where(connection, runs.c.state == "running"):
        if run.owner == owner:
            transaction.signal(pipeline_workflow_id(run.id))
