"""Saves a long attempt's work in the mirror, so that losing its machine costs only minutes."""

import asyncio
import contextlib
import logging
import time
from dataclasses import replace

from activities.task.context import StageContext
from adapters import logs
from adapters.concurrency import in_thread
from adapters.file_changes import has_changed_since
from adapters.files import remove
from adapters.git.mirror import CHECKPOINTS
from adapters.outpost import protocol
from adapters.supervisor.job import SupervisorLost
from domain.errors import BadInput

_JOB = "checkpoint"
_SAVED_AT_NOTE = "checkpointed-at"
_COVERED_NOTE = "checkpoint-covers"  # when the last checkpoint that succeeded began
_TIMEOUT_SECONDS = 600


async def keep_saving_checkpoints(step: StageContext) -> None:
    """Saves a checkpoint every `checkpoint_seconds` if there is new work, until the task is halted.

    The time of the last checkpoint is noted on the site, because a built-in agent's turn is many
    short activities.
    """
    period = step.config.orchestrator.checkpoint_seconds
    attempt = step.task.attempt
    while not step.task.halt:
        saved_at = float(step.site.recall(_SAVED_AT_NOTE) or attempt.started_at.timestamp())
        await asyncio.sleep(min(period, saved_at + period - time.time()))
        step.site.remember(_SAVED_AT_NOTE, str(time.time()))
        if await _may_have_new_work(step):
            await _save(step)


async def _may_have_new_work(context: StageContext) -> bool:
    """Tells whether the clone has changed since the last checkpoint, or since the agent began.

    A checkpoint starts a dozen processes, which is most of what an idle agent would cost.
    """
    if context.is_remote(context.workspace):
        return True
    saved_until = context.site.recall(_COVERED_NOTE) or context.site.job("turn-1").started_at
    if not saved_until:
        # A process agent has not begun, as after a long set-up. The built-in agent has no job.
        return context.agent.harness == "builtin" or context.task.attempt.turn > 1
    clone = context.workspace.clone
    # A checkpoint itself touches the objects, and a new object matters only once a ref names it.
    objects = clone / ".git" / "objects"
    return await in_thread(has_changed_since, clone, float(saved_until), [objects])


async def _save(context: StageContext) -> None:
    """Saves one checkpoint. A failure does not stop the attempt: the next save may do better."""
    ref = f"{CHECKPOINTS}{context.task.attempt_number}"
    spec = context.order(protocol.CLONE_COMMAND, name=protocol.PUSH_CHECKPOINT, start=ref)
    spec = replace(spec, timeout=_TIMEOUT_SECONDS)
    log = context.site.output_file(_JOB)
    with contextlib.suppress(SupervisorLost, BadInput):
        end = await context.run(_JOB, spec, context.workspace, log)
        if not end.code:
            context.site.remember(_COVERED_NOTE, str(context.site.job(_JOB).started_at or ""))
        elif not end.signalled:
            output = logs.last_lines(log, end.log_start, end.log_end, lines=1)
            logging.getLogger("shiftboss").warning(
                "A checkpoint failed with status %s. %s", end.code, output
            )
    remove(context.site.job(_JOB).folder)
    remove(log)


async def recover(step: StageContext) -> str:
    """Moves the branch to the last checkpoint of an attempt whose clone is out of reach.

    Returns a warning that says how much was saved. A checkpoint's first parent holds the clone's
    files. Any further parents hold work that is not on the task's branch.
    """
    branch = step.branch
    number = step.task.attempt_number
    warning = "Its machine went away, so only what the agent had pushed was collected."
    checkpoints = await branch.mirror.refs(branch.refs.checkpoints)
    checkpoint = checkpoints.get(str(number))
    if not checkpoint:
        return warning

    files_commit = await branch.history.resolve(f"{checkpoint}^1")
    if files_commit and await branch.history.contains(files_commit, await branch.tip()):
        await branch.mirror.set_refs({branch.ref: files_commit})
        warning = (
            "Its machine went away, so its work was collected as it was at the last checkpoint."
        )
        if not await branch.history.resolve(f"{checkpoint}^2"):
            return warning

    kept_branch = f"kept/{number}-checkpoint"
    await branch.mirror.set_refs({branch.refs.branch(kept_branch): checkpoint})
    return f"{warning} More of it is in the parents of `{kept_branch}`."
