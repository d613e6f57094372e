"""Moves a race on: ranks its entries once they have settled, and follows the winner's delivery."""

import asyncio
import contextlib
import secrets
from collections.abc import Sequence

from temporalio import activity

from activities.heartbeat import heartbeating
from activities.receipts import proof_of_tests
from activities.task.context import StageContext, StageResources, operation_context
from activities.task.error_policy import failure_for
from adapters.concurrency import alongside, first_of
from domain import workflow_types
from domain.code_review.diffs import Entry
from domain.errors import NotFound, Refusal, Unavailable
from domain.races.race import Race, Standing, choose, contenders
from domain.task.model import Task
from domain.task.states import State
from domain.workflow_types import RaceRef, RaceReport

_POLL_SECONDS = 0.5
_UPGRADE_POLL_SECONDS = 2


class RaceActivities:
    """The activities of the Race workflow."""

    def __init__(self, resources: StageResources) -> None:
        self._resources = resources
        self._store = resources.store

    @activity.defn(name=workflow_types.ADVANCE_RACE)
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

    @activity.defn(name=workflow_types.ABORT_RACE)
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
        examiners = [task for task in entries if standings[task.id].can_examine_rivals]
        contender_ids = {standing.task for standing in contenders(list(standings.values()))}
        for task in entries:
            if task.id in contender_ids:
                rivals = [rival for rival in examiners if rival is not task]
                results = await self._run_rivals_tests(task, rivals)
                standings[task.id] = standings[task.id].but(
                    rivals_passed=results.count(True), rivals_failed=results.count(False)
                )
        return list(standings.values())

    async def _run_rivals_tests(self, task: Task, rivals: Sequence[Task]) -> list[bool]:
        """Returns, for each rival, whether the task passes its checks with that rival's tests."""
        assert task.receipt is not None
        results = []
        async with operation_context(self._resources, task, "race") as context:
            for rival in rivals:
                assert rival.receipt is not None
                files = await proof_of_tests.changed_files(context, rival.receipt)
                tests = {test.path: test.new for test in proof_of_tests.new_tests(context, files)}
                name = f"tests-of-{rival.alias}-{secrets.token_hex(2)}"
                results.append(await _passes_with(context, name, task.receipt.commit, tests))
        return results

    async def _check_delivery(self, race: Race) -> None:
        """Ends the race as its winner ended, if the winner has settled."""
        winner = await self._store.tasks.get(race.winner or "")
        if not winner.settled:
            return
        if winner.state in (State.COMPLETED, State.IN_REVIEW) and not winner.error:
            ended = race.but(state="completed", error=None)
        else:
            error = winner.error or f"The winner ended as {winner.state}."
            ended = race.but(state="failed", error=error)
        await self._store.races.replace(race, lambda _: ended)


async def _passes_with(
    context: StageContext, workspace_name: str, commit: str, tests: dict[str, Entry]
) -> bool:
    """Tells whether the checks pass with the tests laid over the commit.

    An error that is not worth retrying counts as a failure.
    """
    try:
        return not await proof_of_tests.failures_with(context, workspace_name, commit, tests)
    except Exception as error:
        if failure_for(context, error) is None:
            raise
        return False
