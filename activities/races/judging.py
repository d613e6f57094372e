"""Moves a race on: waits for its entries, tries each on its rivals' tests, and sees the winner delivered."""

import asyncio
import secrets
from collections.abc import Sequence

from temporalio import activity

from activities.receipts import proof
from activities.task.context import StageContext, heartbeating, operation_context
from activities.task.error_policy import failure_for
from adapters.concurrency import alongside, first_of
from adapters.resources import Resources
from domain import workflow_types
from domain.code_review.diffs import Entry
from domain.errors import NotFound, Refusal
from domain.races.race import Race, Standing, choose, contenders
from domain.task.model import State, Task
from domain.workflow_types import RaceRef, RaceStatus

_LOOK_SECONDS = 0.5


class RaceActivities:
    def __init__(self, resources: Resources) -> None:
        self._resources, self._store = resources, resources.store

    @activity.defn(name=workflow_types.ADVANCE_RACE)
    async def advance(self, ref: RaceRef) -> RaceStatus:
        """Does the work of the state that the race is in, unless someone changes that first."""
        async with heartbeating():
            try:
                race = await self._store.races.get(ref.race_id)
            except NotFound:
                return RaceStatus(state="failed", has_ended=True)
            if work := {
                "running": self._await_entries,
                "judging": self._judge,
                "delivering": self._deliver,
            }.get(race.state):
                async with (
                    alongside(work(race)) as done,
                    alongside(self._until_changed(race)) as changed,
                ):
                    await first_of(done, changed)
                    if done.done():
                        done.result()
            race = await self._store.races.get(ref.race_id)
        return RaceStatus(state=race.state, has_ended=race.has_ended, winner=race.winner)

    @activity.defn(name=workflow_types.ABORT_RACE)
    async def abort(self, ref: RaceRef) -> str:
        try:
            await self._store.races.abort(ref.race_id)
        except (Refusal, NotFound) as refusal:
            return f"Refused. {refusal}"
        return "Done."

    async def _until_changed(self, race: Race) -> None:
        while await self._store.races.get(race.id) == race:
            await asyncio.sleep(_LOOK_SECONDS)

    async def _await_entries(self, race: Race) -> None:
        for name in race.tasks:
            await self._store.tasks.until(name, lambda task: task.settled)
        await self._store.races.replace(race, lambda _: race.but(state="judging"))

    async def _judge(self, race: Race) -> None:
        tasks = [await self._store.tasks.get(name) for name in race.tasks]
        if not all(task.settled for task in tasks):  # someone has retried one
            return await self._store.races.replace(race, lambda _: race.but(state="running"))
        usage = await self._store.ledger.totals(race.tasks)
        standings = {
            task.id: Standing.of(task, usage[task.id].cost_usd)
            for task in tasks
            if not task.deleted
        }
        examiners = [
            task for task in tasks if task.id in standings and standings[task.id].can_examine_rivals
        ]
        level = {one.task for one in contenders(list(standings.values()))}
        for task in (task for task in tasks if task.id in level):
            results = await self._try_on(task, [rival for rival in examiners if rival is not task])
            standings[task.id] = standings[task.id].but(
                rivals_passed=sum(results), rivals_failed=results.count(False)
            )
        ranked, winner, reason = choose(list(standings.values()))
        judged = race.but(standings=tuple(ranked), reason=reason, winner=winner and winner.task)
        try:
            await self._store.races.conclude(race, judged, tasks)
        except Refusal:  # the winner is being merged just now
            await asyncio.sleep(1)

    async def _try_on(self, task: Task, rivals: Sequence[Task]) -> list[bool]:
        """For each rival, whether the checks pass with its new tests."""
        assert task.receipt is not None
        results = []
        async with operation_context(self._resources, task, "race") as step:
            for rival in rivals:
                assert rival.receipt is not None
                tests = proof.new_tests(step, await proof.changed_files(step, rival.receipt))
                name = f"tests-of-{rival.alias}-{secrets.token_hex(2)}"
                results.append(
                    await _passes(
                        step, name, task.receipt.commit, {one.path: one.new for one in tests}
                    )
                )
        return results

    async def _deliver(self, race: Race) -> None:
        task = await self._store.tasks.until(race.winner or "", lambda task: task.settled)
        is_good = task.state in (State.COMPLETED, State.IN_REVIEW) and not task.error
        error = None if is_good else task.error or f"The winner ended as {task.state}."
        await self._store.races.replace(
            race, lambda _: race.but(state="failed" if error else "completed", error=error)
        )


async def _passes(step: StageContext, name: str, commit: str, entries: dict[str, Entry]) -> bool:
    try:
        return not await proof.failures_with(step, name, commit, entries)
    except Exception as error:
        if failure_for(step, error) is None:
            raise
        return False
