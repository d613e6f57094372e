"""Runs a repo's commands in a workspace, the same way for the agent and the checks."""

from dataclasses import replace
from pathlib import Path

from activities.task.context import StageContext
from adapters import logs
from adapters.supervisor.job import SupervisorLost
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
    job_name = f"{workspace.folder.name}-{name}"
    spec = step.order("command", text=command)
    spec = replace(spec, environment={**spec.environment, **(environment or {})})
    if log == step.checks_log and not step.site.job(job_name).begun:
        heading = f"attempt {step.task.attempt_number}, {workspace.folder.name}: {command}"
        logs.note(log, hide(heading, step.secrets))
    try:
        end = await step.run(job_name, spec, workspace, log)
        end.unless_cut_off()
        if end.code and end.disk_full:
            raise SupervisorLost("the disk was full")
    except SupervisorLost:
        # There is no result, and the clone may be half changed, so the retry starts afresh.
        step.site.discard(workspace)
        raise
    return Check(
        command=command,
        exit_code=end.code,
        timed_out=end.timed_out,
        exceeded=end.exceeded,
        seconds=round(end.seconds, 3),
        output=logs.last_lines(log, end.log_start, end.log_end),
    )
