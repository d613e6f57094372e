"""Runs of pipelines. A step's task or invocations are made in the transaction that marks it as running."""

import contextlib
import json
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeVar

from sqlalchemy import ColumnElement, Connection, delete, insert, select, update

from adapters.store import invocations, task_rows
from adapters.store.database import Database
from adapters.store.schema import run_data, runs
from adapters.store.tasks import Tasks
from adapters.store.transaction import Transaction
from domain.code_review.findings import Verdict
from domain.errors import NotFound, Refusal
from domain.pipelines.run import Run
from domain.task.commands import Halt
from domain.text import plain, shorten

T = TypeVar("T")

TRIGGER, MATERIAL = "trigger", "material"  # names of data; a step's output is `output_of` its name


def output_of(step: str) -> str:
    return f"output/{step}"


class Runs:
    def __init__(self, database: Database, tasks: Tasks) -> None:
        self._database, self._tasks = database, tasks

    async def create(self, run: Run, trigger: dict[str, Any], key: str | None = None) -> Run:
        """With a key, a repeat gives the first."""

        def work(connection: Connection) -> Run:
            if key and (earlier := _where(connection, runs.c.key == key)):
                return earlier[0]
            subject = run.review and run.review.url and run.review.url.lower()
            connection.execute(
                insert(runs).values(id=run.id, key=key, subject=subject, **_columns(run))
            )
            put(connection, run, TRIGGER, trigger)
            return run

        return await self._database.write(work)

    async def get(self, name: str) -> Run:
        return await self._database.read(lambda connection: load(connection, name))

    async def has(self, key: str) -> bool:
        return bool(
            await self._database.read(lambda connection: _where(connection, runs.c.key == key))
        )

    async def running(self) -> list[Run]:
        return await self._database.read(
            lambda connection: _where(connection, runs.c.state == "running")
        )

    async def page(self, limit: int, before: int | None) -> tuple[list[Run], int | None]:
        return await self._database.read(
            lambda connection: task_rows.newest(connection, runs, Run, limit, before)
        )

    async def data(self, run: Run, names: Iterable[str]) -> dict[str, Any]:
        return await self._database.read(lambda connection: data(connection, run, names))

    async def reviews_of(self, url: str) -> list[tuple[Run, Verdict]]:
        """Those that were posted on this pull request, or had nothing to add."""

        def work(connection: Connection) -> list[tuple[Run, Verdict]]:
            found = _where(connection, runs.c.subject == url.lower())
            posted, name = (
                (run for run in found if run.review and run.review.post and run.review.is_closed),
                output_of("summarize"),
            )
            return [
                (run, Verdict.model_validate(data(connection, run, [name])[name])) for run in posted
            ]

        return await self._database.read(work)

    async def change(self, name: str, work: Callable[[Transaction, Run], Run]) -> Run:
        def transact(transaction: Transaction) -> Run:
            before = load(transaction.connection, name)
            if (after := work(transaction, before)) != before:
                transaction.connection.execute(
                    update(runs).filter_by(id=name).values(**_columns(after))
                )
            return after

        return await self._tasks.change(transact)

    async def steer(self, name: str, verb: Literal["abort", "retry"]) -> Run:
        return await self.change(name, _abort if verb == "abort" else lambda _, run: run.retried())


def load(connection: Connection, name: str) -> Run:
    if found := name.isprintable() and _where(connection, runs.c.id == name):
        return found[0]
    raise NotFound(
        f"There is no run `{shorten(plain(name), 200)}`. `shiftboss pipeline ls` lists them."
    )


def put(connection: Connection, run: Run, name: str, value: object) -> None:
    connection.execute(delete(run_data).filter_by(run_id=run.id, name=name))
    connection.execute(insert(run_data).values(run_id=run.id, name=name, value=json.dumps(value)))


def data(connection: Connection, run: Run, names: Iterable[str]) -> dict[str, Any]:
    query = select(run_data).filter_by(run_id=run.id).where(run_data.c.name.in_(list(names)))
    return {row.name: json.loads(row.value) for row in connection.execute(query)}


def _abort(transaction: Transaction, run: Run) -> Run:
    aborted, connection = run.aborted(), transaction.connection
    for step in (step for step in run.steps.values() if step.state == "running"):
        for name in step.invocations:
            invocations.save(
                connection, invocations.load(connection, name).failed("It was aborted.", "aborted")
            )
        if step.task_id and not (task := task_rows.load(connection, step.task_id)).state.at_rest:
            with contextlib.suppress(Refusal):
                transaction.to_wake.add(
                    transaction.apply(task, Halt(verb="abort", reason="Its run was aborted.")).id
                )
    return aborted


def _columns(run: Run) -> dict[str, str]:
    return {"state": run.state, "document": run.model_dump_json()}


def _where(connection: Connection, condition: ColumnElement[bool]) -> list[Run]:
    documents = connection.scalars(select(runs.c.document).where(condition).order_by(runs.c.seq))
    return [Run.model_validate_json(document) for document in documents]
