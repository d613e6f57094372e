"""What a merge and an errand share: work on a task at rest, in a site of its own, which `stop` can end."""

import contextlib
from collections.abc import Awaitable, Callable

from activities.task.context import StageContext, operation_context
from activities.task.error_policy import failure_for
from adapters.concurrency import alongside, first_of
from adapters.resources import Resources
from domain.errors import Refusal
from domain.task.commands import Command
from domain.task.model import Task


async def run_operation(
    resources: Resources,
    task: Task,
    purpose: str,
    work: Callable[[StageContext], Awaitable[Command]],
    failed: Callable[[str], Command],
) -> None:
    """Records the command that the work ends with, or the one that `failed` makes of the cause."""

    def is_stopped(now: Task) -> bool:
        return (now.merging, now.errand) != (task.merging, task.errand)

    async with (
        operation_context(resources, task, purpose) as step,
        alongside(work(step)) as done,
        alongside(step.until(is_stopped)) as stopped,
    ):
        await first_of(done, stopped)
        try:
            ended = done.result() if done.done() else None
        except Exception as error:
            if (failure := failure_for(step, error)) is None:
                raise
            ended = failed(failure.reason)
    if ended:
        with contextlib.suppress(Refusal):
            await resources.store.tasks.command(task.id, ended)
