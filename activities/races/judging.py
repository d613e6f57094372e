"""Moves a race on: ranks its entries once they have settled, and follows the winner's delivery."""

import asyncio
import contextlib
from collections.abc import Sequence

from temporalio import activity

from activities.heartbeat import heartbeating
from activities.races.rivals_tests import try_on_tests_of
from activities.task.context import StageResources, operation_context
from adapters.concurrency import alongside, first_of
from domain import workflow_names
from domain.errors import NotFound, Refusal, Unavailable
from domain.races.race import Race
from domain.races.ranking import choose, contenders
from domain.races.standing import Standing
from domain.task.model import Task
from domain.workflow_types import RaceRef, RaceReport

_POLL_SECONDS = 0.5
_UPGRADE_POLL_SECONDS = 2


class RaceActivities:
    """The activities of the Race workflow."""

    def __init__(self, resources: StageResources) -> None:
        self._resources = resources
        self._store = resources.store

    @activity.defn(name=workflow_names.ADVANCE_RACE)
    async def advance(self, ref: RaceRef) -> RaceReport:
        """Does the work of the race's current state, and says whether more is due."""
        work_by_state = {
            "running": self._check_entries,
            "judging": self._judge_unless_changed,
            "delivering": self._check_delivery,
        }
        async with heartbeating():
            try:
                before = await self._store.races.get(ref.race_id)
            except NotFound:
                return RaceReport(state="failed", has_ended=True)
            if work := work_by_state.get(before.state):
                await work(before)
            race = await self._store.races.get(ref.race_id)
            is_idle = race == before and not race.has_ended
            if is_idle and not self._store.presence.peers.all_are_current:
                # A process of the first release wakes no race, so the workflow has to ask again.
                await asyncio.sleep(_UPGRADE_POLL_SECONDS)
                is_idle = False
        return RaceReport(
            state=race.state,
            has_ended=race.has_ended,
            winner=race.winner,
            is_idle=is_idle,
            workers_are_current=self._store.presence.peers.workers_are_current,
        )

    @activity.defn(name=workflow_names.ABORT_RACE)
    async def abort(self, ref: RaceRef) -> str:
        """Aborts the race, and returns a sentence for the workflow's history."""
        try:
            await self._store.races.abort(ref.race_id, by=None)
        except (Refusal, NotFound) as refusal:
            return f"Refused. {refusal}"
        return "Done."

    async def _until_changed(self, race: Race) -> None:
        """Returns once the stored race differs from this one. An outage does not end the wait."""
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            with contextlib.suppress(Unavailable):
                if await self._store.races.get(race.id) != race:
                    return

    async def _check_entries(self, race: Race) -> None:
        """Moves the race on to judging if every entry has settled."""
        tasks = [await self._store.tasks.get(task_id) for task_id in race.tasks]
        if all(task.settled for task in tasks):
            await self._store.races.replace(race, lambda _: race.but(state="judging"))

    async def _judge_unless_changed(self, race: Race) -> None:
        """Judges the race, and stops doing so if someone aborts it meanwhile."""
        async with (
            alongside(self._until_changed(race)) as changed,
            alongside(self._judge(race)) as judging,
        ):
            await first_of(judging, changed)
            # An error must fail the activity, or the race would pass for idle.
            (judging if judging.done() else changed).result()

    async def _judge(self, race: Race) -> None:
        """Ranks the entries, and records the winner."""
        tasks = [await self._store.tasks.get(task_id) for task_id in race.tasks]
        if not all(task.settled for task in tasks):  # someone has retried an entry
            await self._store.races.replace(race, lambda _: race.but(state="running"))
            return
        ranked, winner, reason = choose(await self._standings(race, tasks))
        winner_id = winner.task if winner else None
        judged = race.but(standings=tuple(ranked), reason=reason, winner=winner_id)
        # If the winner is being merged just now, the end of that wakes the race.
        with contextlib.suppress(Refusal):
            await self._store.races.conclude(race, judged, tasks)

    async def _standings(self, race: Race, tasks: Sequence[Task]) -> list[Standing]:
        """Returns each entry's standing. Entries that could win are tried on rivals' tests."""
        usage = await self._store.ledger.totals(race.tasks)
        entries = [task for task in tasks if not task.deleted]
        standings = {task.id: Standing.of(task, usage[task.id].cost_usd) for task in entries}
        tasks_by_id = {task.id: task for task in entries}
        examiners = [standing for standing in standings.values() if standing.can_examine_rivals]
        for contender in contenders(list(standings.values())):
            # The test files of a `no_worse` rival may still hold tests that the base fails.
            rivals = [
                tasks_by_id[examiner.task]
                for examiner in examiners
                if examiner.task != contender.task and examiner.verdict is contender.verdict
            ]
            task = tasks_by_id[contender.task]
            async with operation_context(self._resources, task, "race") as context:
                outcomes = [await try_on_tests_of(context, rival) for rival in rivals]
            standings[task.id] = contender.but(
                rivals_passed=outcomes.count("passed"),
                rivals_failed=outcomes.count("failed"),
                rivals_untried=outcomes.count("untried"),
            )
        return list(standings.values())

    async def _check_delivery(self, race: Race) -> None:
        """Ends the race as its winner ended, if the winner has settled."""
        winner = await self._store.tasks.get(race.winner or "")
        if not winner.settled:
            return
        if winner.state.is_success and not winner.error:
            ended = race.but(state="completed", error=None)
        else:
            error = winner.error or f"The winner ended as {winner.state}."
            ended = race.but(state="failed", error=error)
        await self._store.races.replace(race, lambda _: ended)
