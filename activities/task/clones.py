"""Makes a clone and runs the repo's commands in it, the same way for the agent and the checks."""

import json
from dataclasses import replace
from pathlib import Path

from activities.task.context import StageContext
from adapters import logs
from adapters.concurrency import in_thread
from adapters.files import remove
from adapters.git import submodules
from adapters.git.clone import clone, render
from adapters.supervisor.job import SupervisorLost
from adapters.workspace import Workspace
from domain.receipts.receipt import Check
from domain.text import hide


async def make_clone(
    step: StageContext, workspace: Workspace, commit: str, on_branch: bool = True
) -> list[str]:
    """Fills the workspace with a clone at the commit, a HOME, the copied files and the caches.

    Returns the submodules that could not be fetched. A retry keeps a finished clone, because a
    process may be using that clone by now.
    """
    note = f"{workspace.folder.name}-fitted"
    if (recalled := step.site.recall(note)) is not None:
        return list(json.loads(recalled))

    branch = step.branch
    await in_thread(remove, workspace.folder)
    visible_branches = await branch.visible()
    branch_name = step.task.branch if on_branch else None
    await clone(
        branch.mirror, workspace.clone, commit, branch_name, visible_branches, step.base.commit
    )
    missing_submodules = await _fetch_submodules(step, workspace)

    workspace.home.mkdir()
    user = {"name": step.identity.name, "email": step.identity.email}
    (workspace.home / ".gitconfig").write_bytes(render({("user",): user}))
    for path in step.task.spec.copy_files:
        await in_thread(workspace.copy_in, Path(branch.origin.url), path)
    await step.host_of(workspace).link_caches()

    step.site.remember(note, json.dumps(missing_submodules))
    return missing_submodules


async def _fetch_submodules(context: StageContext, workspace: Workspace) -> list[str]:
    """Fetches the submodules that the base declares, and returns those that are still missing."""
    change = context.task.change
    if not ((workspace.clone / ".gitmodules").exists() or (change and change.submodules)):
        return []
    branch = context.branch
    trusted = await branch.mirror.top_level_file(context.base.commit, ".gitmodules") or b""
    return await submodules.populate(workspace.clone, trusted, branch.origin, context.mirror)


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
