"""Runs a repo's commands in a workspace, the same way for the agent and the checks."""

from dataclasses import replace
from pathlib import Path

from activities.task.context import StageContext
from adapters import logs
from adapters.process_spec import ProcessSpec
from adapters.supervisor.job import Exit, SupervisorLost
from adapters.workspace import Workspace
from domain.receipts.receipt import Check
from domain.text import hide


async def set_up(step: StageContext, workspace: Workspace, log: Path) -> Check | None:
    """Runs the repo's set-up command, if it has one. Returns the result only if it failed."""
    command = step.task.recipe.setup
    if not command:
        return None
    result = await run_command(step, workspace, "setup", command, log, step.repo.setup_env)
    return None if result.passed else result


async def run_command(
    step: StageContext,
    workspace: Workspace,
    name: str,
    command: str,
    log: Path,
    environment: dict[str, str] | None = None,
) -> Check:
    """Runs a shell command in the workspace, and returns its result.

    `name` identifies the job in this workspace, so a retry waits for the same process.
    """
    spec = step.order("command", text=command)
    spec = replace(spec, environment={**spec.environment, **(environment or {})})
    return await run_process(step, workspace, name, spec, log)


async def run_process(
    context: StageContext, workspace: Workspace, name: str, spec: ProcessSpec, log: Path
) -> Check:
    """Does what `run_command` does, for any process spec that has a command as its `text`."""
    job_name = f"{workspace.folder.name}-{name}"
    command = spec.details["text"]
    if log == context.checks_log and not context.site.job(job_name).begun:
        heading = f"attempt {context.task.attempt_number}, {workspace.folder.name}: {command}"
        logs.note(log, hide(heading, context.secrets))
    try:
        end = await context.run(job_name, spec, workspace, log)
        end.unless_cut_off()
        if end.code and end.disk_full:
            raise SupervisorLost("the disk was full")
    except SupervisorLost:
        # There is no result, and the clone may be half changed, so the retry starts afresh.
        await context.site.abandon(workspace)
        raise
    return result_of(command, end, log)


def result_of(command: str, end: Exit, log: Path) -> Check:
    """Returns how a command ended, with the last lines of its output."""
    return Check(
        command=command,
        exit_code=end.code,
        timed_out=end.timed_out,
        exceeded=end.exceeded,
        seconds=round(end.seconds, 3),
        output=logs.last_lines(log, end.log_start, end.log_end),
    )
