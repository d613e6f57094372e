"""Saves a long attempt's work in the mirror now and then, so that losing its machine costs only minutes."""

import asyncio
import contextlib
import logging
import time
from dataclasses import replace

from activities.task.context import StageContext
from adapters import logs
from adapters.files import remove
from adapters.git.mirror import CHECKPOINTS
from adapters.supervisor.job import SupervisorLost
from domain.errors import BadInput

_JOB, _LAST = "checkpoint", "checkpointed-at"
_LONGEST_SECONDS = 600


async def keep_saving(step: StageContext) -> None:
    """The time of the last one is on the site, because a built-in agent's turn is many short activities."""
    period, site = step.resources.config.orchestrator.checkpoint_seconds, step.site
    while not step.task.halt:
        last = float(site.recall(_LAST) or step.task.attempt.started_at.timestamp())
        await asyncio.sleep(min(period, last + period - time.time()))
        site.remember(_LAST, str(time.time()))
        order = step.order("chore", name=_JOB, start=f"{CHECKPOINTS}{step.task.attempt_number}")
        log = site.folder / "outputs" / _JOB
        with contextlib.suppress(SupervisorLost, BadInput):  # the next one may do better
            end = await step.run(
                _JOB, replace(order, timeout=_LONGEST_SECONDS), step.workspace, log
            )
            if end.code and not end.signalled:
                said = logs.last_lines(log, end.log_start, end.log_end, lines=1)
                logging.getLogger("shiftboss").warning(
                    "A checkpoint failed with status %s. %s", end.code, said
                )
        for leftover in (site.job(_JOB).folder, log):
            remove(leftover)


async def recover(step: StageContext) -> str:
    """For an attempt whose clone is out of reach. Says what was saved of it."""
    branch, number = step.branch, step.task.attempt_number
    saved = (await branch.mirror.refs(branch.refs.checkpoints)).get(str(number))
    files = saved and await branch.history.resolve(f"{saved}^1")
    is_newest = files and await branch.history.contains(files, await branch.tip())
    said = "Its machine went away, so only what the agent had pushed was collected."
    if files and is_newest:
        await branch.mirror.set_refs({branch.ref: files})
        said = "Its machine went away, so its work was collected as it was at the last checkpoint."
    if saved and (not is_newest or await branch.history.resolve(f"{saved}^2")):
        await branch.mirror.set_refs(
            {branch.refs.branch(kept := f"kept/{number}-checkpoint"): saved}
        )
        said += f" More of it is in the parents of `{kept}`."
    return said
