"""One pass of a merge queue: build a batch, test it, land what is good, and repair the culprit."""

import contextlib
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, datetime

from temporalio import activity

from activities.heartbeat import heartbeating
from activities.merging.batch import build_batch
from activities.merging.batch_checks import check_batch, keep_for_later_tasks
from activities.merging.blame import deal_with_culprit
from activities.merging.forge_landing import follow_forge_queue
from activities.merging.landing import finish_landing, land
from activities.merging.queue import Queue, entry_of
from activities.merging.target import Target, turn_to_merge
from activities.task.context import StageContext, StageResources, operation_context
from activities.task.error_policy import failure_for
from adapters.git.remote_refs import RemoteRefs
from adapters.store.merge_queues import EntryMoved
from domain.merging.commands import EntryChanged
from domain.task.attempt import Failure
from domain.task.model import Task
from domain.workflow_names import ADVANCE_QUEUE
from domain.workflow_types import QueueRef, QueueStatus


class MergeQueueActivities:
    """The activity of the MergeQueue workflow."""

    def __init__(self, resources: StageResources) -> None:
        self._resources = resources

    @activity.defn(name=ADVANCE_QUEUE)
    async def advance(self, ref: QueueRef) -> QueueStatus:
        """Makes one pass, and says when the next is due."""
        resources = self._resources
        queues = resources.store.merge_queues
        has_more = False
        async with heartbeating():
            if tasks := await queues.open_entries(ref.workflow_id):
                async with operation_context(resources, tasks[0], "merges") as context:
                    has_more = await _pass_or_fail(context, ref.workflow_id)
            return _status(await queues.open_entries(ref.workflow_id), has_more)


async def _make_pass(queue: Queue, tasks: Sequence[Task]) -> None:
    if landing := [task for task in tasks if task.landing]:
        await finish_landing(queue, landing)
        return
    await follow_forge_queue(queue, tasks)
    batch = await build_batch(queue, tasks)
    if not batch:
        return

    queue.needs_another_pass = True
    await queue.record((candidate.task, EntryChanged(state="testing")) for candidate in batch)
    outcome = await check_batch(queue, batch)
    if outcome.good:
        if not await land(queue, outcome.good):
            return
        await keep_for_later_tasks(queue, outcome.good_runs, queue.target.tip or "")
    if outcome.culprit:
        rest = [candidate.task for candidate in batch[len(outcome.good) + 1 :]]
        await deal_with_culprit(queue, outcome, rest)


async def _pass_or_fail(context: StageContext, queue_id: str) -> bool:
    """Makes a pass, and returns whether another is due. A lasting error ejects the entries."""
    queues = context.store.merge_queues
    base = entry_of(context.task).base
    queue = Queue(queue_id, context, Target(base, RemoteRefs(None, None, {}, {})))
    try:
        async with turn_to_merge(context.branch):
            await queue.refetch()
            await _make_pass(queue, await queues.open_entries(queue_id))
    except EntryMoved:
        return True
    except Exception as error:
        failure = failure_for(context, error)
        if failure is None:
            raise
        with contextlib.suppress(EntryMoved):
            await _report_failure(queue, await queues.open_entries(queue_id), failure)
        return not failure.hold
    return queue.needs_another_pass


async def _report_failure(queue: Queue, tasks: Sequence[Task], failure: Failure) -> None:
    """Has the entries wait out an outage, or ejects those that the error concerns."""
    ours = [task for task in tasks if entry_of(task).waits_for != "forge queue"]
    at_rest = [task for task in ours if task.is_accepted]
    if failure.hold:
        # Whether a landing went through can only be told once the origin is back.
        await queue.hold([task for task in at_rest if not task.landing], failure.reason, "forge")
    else:
        tested = [task for task in at_rest if entry_of(task).state == "testing"]
        await queue.eject(tested or at_rest or tasks, failure.reason)


def _status(tasks: Sequence[Task], has_more: bool) -> QueueStatus:
    counts = Counter(entry_of(task).state for task in tasks)
    details = ", ".join(f"{count} {state}" for state, count in counts.items())
    return QueueStatus(
        open_entries=len(tasks),
        has_more=has_more,
        wait_seconds=_seconds_until_next_look(tasks),
        details=details or "No entry is open.",
    )


def _seconds_until_next_look(tasks: Sequence[Task]) -> float | None:
    """Returns when to look at the origin or the forge again, if any entry waits for them."""
    outside = ("base", "forge", "forge queue")
    watched = [task for task in tasks if task.landing or entry_of(task).waits_for in outside]
    now = datetime.now(UTC)
    return min((entry_of(task).pause(now).total_seconds() for task in watched), default=None)
