"""Sends an attempt's clone to the outpost on another machine, and fetches the work back."""

import itertools
from dataclasses import replace

from activities.task.context import StageContext
from adapters import logs
from adapters.concurrency import in_thread
from adapters.files import remove
from adapters.outpost import protocol, workspace_archive
from adapters.outpost.spool import RemoteJob
from adapters.process_launcher import ProcessSpec
from adapters.supervisor.job import SupervisorLost
from domain.errors import Refusal

# The jobs that an outpost runs before and after the agent.
_ARRIVE_JOB = "agent-arrive"
_MARK_JOB = "agent-mark"
LEAVE_JOB = "leave"

_JOB_TIMEOUT_SECONDS = 3600


async def send_clone(step: StageContext, token: str) -> None:
    """Packs the agent's clone and HOME into an archive, and has the outpost unpack it."""
    folder = step.workspace.folder
    archive = step.site.post.parcel
    if not step.site.job(_ARRIVE_JOB).begun:
        paths = itertools.chain(
            workspace_archive.walk(folder, step.workspace.clone.name),
            workspace_archive.walk(folder, "home"),
        )
        await in_thread(workspace_archive.pack, archive, folder, paths)
    await _run_job(step, _ARRIVE_JOB, step.order(protocol.RECEIVE_CLONE, token=token))
    archive.unlink(missing_ok=True)


async def mark_set_up(step: StageContext, start: str) -> None:
    """Has the outpost note which files the set-up wrote, so that they do not count as work."""
    await _run_job(
        step,
        _MARK_JOB,
        step.order(protocol.CLONE_COMMAND, name=protocol.MARK_SETUP_FILES, start=start),
    )


async def fetch_work(step: StageContext) -> bool:
    """Makes the local workspace match the agent's remote clone.

    Returns False if the remote machine is gone.
    """
    spec = step.order(
        protocol.CLONE_COMMAND, name=protocol.PACK_CHANGES, start=step.task.attempt.start_commit
    )
    try:
        await _run_job(step, LEAVE_JOB, spec)
    except SupervisorLost:
        if not step.site.post.is_gone:
            raise
        return False
    archive = RemoteJob(step.site.job(LEAVE_JOB).folder).path_of(protocol.ARCHIVE_STREAM)
    max_bytes = step.config.limits.push_bytes
    await in_thread(workspace_archive.unpack, archive, step.workspace.folder, max_bytes)
    return True


async def _run_job(context: StageContext, name: str, spec: ProcessSpec) -> None:
    """Runs a job on the outpost, and raises `Refusal` if the job fails."""
    log = context.site.folder / "outputs" / name
    spec = replace(spec, timeout=_JOB_TIMEOUT_SECONDS)
    try:
        end = await context.run(name, spec, context.workspace, log)
        end.unless_cut_off()
    except SupervisorLost:
        remove(context.site.job(name).folder)  # so that a retry starts the job again
        raise
    if end.code:
        host = context.task.attempt.host
        output = logs.last_lines(log, end.log_start, end.log_end, lines=5)
        raise Refusal(f"It failed on `{host}`, which keeps the clone in `rescued`: {output}")
