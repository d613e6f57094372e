"""Stores pipeline runs and their data.

A step's task or invocations are created in the same transaction that marks the step as running.
"""

import contextlib
import json
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeVar

from sqlalchemy import Connection, delete, func, insert, select

from adapters.store import audit, invocations, run_rows, task_rows
from adapters.store.database import Database
from adapters.store.schema import run_data, runs
from adapters.store.tasks import Tasks
from adapters.store.transaction import Transaction
from domain.access.names import TEMPORAL
from domain.code_review.findings import Verdict
from domain.errors import NotFound, Refusal
from domain.pipelines.run import Run
from domain.signals import SHIFTBOSS
from domain.task.commands import Halt
from domain.text import plain, shorten
from domain.workflow_ids import pipeline_workflow_id

T = TypeVar("T")

_RECENT_RUNS = 2000

# Names in a run's data. `output_of` gives the name of a step's output.
TRIGGER = "trigger"
MATERIAL = "material"


def output_of(step: str) -> str:
    """Returns the name under which a pipeline step's output is stored in the run's data."""
    return f"output/{step}"


class Runs:
    """The stored pipeline runs."""

    def __init__(self, database: Database, tasks: Tasks) -> None:
        self._database = database
        self._tasks = tasks

    async def create(self, run: Run, trigger: dict[str, Any], key: str | None = None) -> Run:
        """Stores a run and its trigger, and starts it. A repeat of a key returns the first run."""

        def work(transaction: Transaction) -> Run:
            connection = transaction.connection
            if key and (earlier := run_rows.where(connection, runs.c.key == key)):
                return earlier[0]
            url = run.review.url if run.review else None
            subject = None if url is None else url.lower()
            connection.execute(
                insert(runs).values(id=run.id, key=key, subject=subject, **run_rows.columns(run))
            )
            put(connection, run, TRIGGER, trigger)
            audit.add(connection, run.owner, "create", run.id)
            transaction.signal(pipeline_workflow_id(run.id))
            return run

        return await self._tasks.change(work)

    async def get(self, name: str) -> Run:
        """Returns the run with this id, or raises NotFound."""
        return await self._database.read(lambda connection: load(connection, name))

    async def has(self, key: str) -> bool:
        """Returns whether a run was created with this idempotency key."""
        found = await self._database.read(
            lambda connection: run_rows.where(connection, runs.c.key == key)
        )
        return bool(found)

    async def running(self) -> list[Run]:
        """Returns the runs that have not ended, oldest first."""
        return await self._database.read(
            lambda connection: run_rows.where(connection, runs.c.state == "running")
        )

    async def unfinished(self) -> list[str]:
        """Returns the ids of the runs that have not ended."""
        query = select(runs.c.id).filter_by(state="running")
        return await self._database.read(lambda connection: list(connection.scalars(query)))

    async def page(
        self, limit: int, before: int | None, wanted: Callable[[Run], bool] = lambda _: True
    ) -> tuple[list[Run], int | None]:
        """Returns a page of runs, newest first, and the next page's cursor."""
        return await self._database.read(
            lambda connection: task_rows.newest(connection, runs, Run, limit, before, wanted)
        )

    async def data(self, run: Run, names: Iterable[str]) -> dict[str, Any]:
        """Returns the run's stored values that have these names."""
        return await self._database.read(lambda connection: data(connection, run, names))

    async def reviews_of(self, url: str) -> list[tuple[Run, Verdict]]:
        """Returns the reviews that were posted on a pull request, or that had nothing to add."""

        def work(connection: Connection) -> list[tuple[Run, Verdict]]:
            return [
                (run, _verdict_of(connection, run))
                for run in run_rows.where(connection, runs.c.subject == url.lower())
                if run.review and run.review.post and run.review.is_closed
            ]

        return await self._database.read(work)

    async def reviews_of_commit(self, commit: str) -> list[tuple[Run, Verdict]]:
        """Returns the completed reviews of a commit among the recent runs, oldest first."""
        newest = select(func.max(runs.c.seq)).correlate(None).scalar_subquery()
        may_match = (runs.c.seq > newest - _RECENT_RUNS) & runs.c.document.contains(commit)

        def work(connection: Connection) -> list[tuple[Run, Verdict]]:
            return [
                (run, _verdict_of(connection, run))
                for run in run_rows.where(connection, may_match)
                if run.state == "completed" and run.review and run.review.commit == commit
            ]

        return await self._database.read(work)

    async def change(self, name: str, work: Callable[[Transaction, Run], Run]) -> Run:
        """Loads a run, passes it through `work` and saves the result, in one transaction."""

        def transact(transaction: Transaction) -> Run:
            before = load(transaction.connection, name)
            after = work(transaction, before)
            if after != before:
                run_rows.save(transaction.connection, after)
            if before.waits_for_room and not after.waits_for_room:
                transaction.offer_room()  # there may be some left for the next run
            return after

        return await self._tasks.change(transact)

    async def steer(
        self, name: str, verb: Literal["abort", "retry"], by: str | None = SHIFTBOSS
    ) -> Run:
        """Aborts or retries a run, and signals its workflow. `by` is None if that is the caller."""

        def work(transaction: Transaction, run: Run) -> Run:
            after = _abort(transaction, run) if verb == "abort" else run.retried()
            if by:
                transaction.signal(pipeline_workflow_id(run.id), verb, by)
            audit.add(transaction.connection, by or TEMPORAL, verb, run.id)
            return after

        return await self.change(name, work)

    async def end_waits_for_config(self) -> None:
        """Ends the holds of steps that wait for a budget.

        This runs at start-up and after a reload, because the config may have raised the budget.
        Every run is woken afterwards.
        """

        def work(transaction: Transaction) -> None:
            connection = transaction.connection
            for run in run_rows.where(connection, runs.c.state == "running"):
                for step in run.steps.values():
                    if step.hold and step.hold.depends_on_config:
                        for name in step.invocations:
                            invocation = invocations.load(connection, name)
                            invocations.save(connection, invocation.but(hold=None))

        await self._tasks.change(work)


def load(connection: Connection, name: str) -> Run:
    """Returns the run with this id, or raises NotFound."""
    if run := run_rows.find(connection, name):
        return run
    raise no_such_run(name)


def no_such_run(name: str) -> NotFound:
    """Returns the error for a name that no run has."""
    return NotFound(
        f"There is no run `{shorten(plain(name), 200)}`. `shiftboss pipeline ls` lists them."
    )


def put(connection: Connection, run: Run, name: str, value: object) -> None:
    """Stores a JSON value in the run's data, replacing any value of that name."""
    connection.execute(delete(run_data).filter_by(run_id=run.id, name=name))
    connection.execute(insert(run_data).values(run_id=run.id, name=name, value=json.dumps(value)))


def data(connection: Connection, run: Run, names: Iterable[str]) -> dict[str, Any]:
    """Returns the run's stored values that have these names."""
    query = select(run_data).filter_by(run_id=run.id).where(run_data.c.name.in_(list(names)))
    return {row.name: json.loads(row.value) for row in connection.execute(query)}


def _abort(transaction: Transaction, run: Run) -> Run:
    """Aborts the invocations and tasks of the running steps, and returns the aborted run."""
    connection = transaction.connection
    aborted = run.aborted()
    for step in run.steps.values():
        if step.state != "running":
            continue
        for name in step.invocations:
            invocation = invocations.load(connection, name)
            invocations.save(connection, invocation.failed("It was aborted.", "aborted"))
        if not step.task_id:
            continue
        task = task_rows.load(connection, step.task_id)
        if not task.state.at_rest:
            halt = Halt(verb="abort", reason="Its run was aborted.")
            with contextlib.suppress(Refusal):
                transaction.apply_and_signal(task, halt, by=pipeline_workflow_id(run.id))
    return aborted


def _verdict_of(connection: Connection, run: Run) -> Verdict:
    """Returns the result of a code review whose last step has completed."""
    summary = output_of("summarize")
    return Verdict.model_validate(data(connection, run, [summary])[summary])
