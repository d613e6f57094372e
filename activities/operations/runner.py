"""Runs an operation on a finished task, in a site of its own, until it ends or is stopped."""

import contextlib
from collections.abc import Awaitable, Callable

from activities.task.context import StageContext, StageResources, operation_context
from activities.task.error_policy import failure_for
from adapters.concurrency import alongside, first_of
from domain.errors import Refusal
from domain.task.commands import Command
from domain.task.model import Task


async def run_operation(
    resources: StageResources,
    task: Task,
    purpose: str,
    work: Callable[[StageContext], Awaitable[Command]],
    failed: Callable[[str], Command],
) -> None:
    """Does the work, and records the command that it returns.

    After an error that is not worth retrying, it records `failed(reason)`. If someone stops the
    operation, it records nothing. `purpose` is part of the site's name.
    """

    def is_stopped(now: Task) -> bool:
        return (now.merging, now.errand) != (task.merging, task.errand)

    async with (
        operation_context(resources, task, purpose) as context,
        alongside(context.until(is_stopped)) as stopped,
        # The work comes last, so it is cancelled first, and a late error of it does not count.
        alongside(work(context)) as working,
    ):
        await first_of(working, stopped)
        try:
            report = working.result() if working.done() else None
        except Exception as error:
            failure = failure_for(context, error)
            if failure is None:
                raise
            report = failed(failure.reason)
    if report:
        with contextlib.suppress(Refusal):  # the task moved on meanwhile
            await resources.store.tasks.command(task.id, report)
