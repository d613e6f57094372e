"""Fits out a clone and runs the repo's commands in it, the same way for the agent and for the checks."""

import json
from dataclasses import replace
from pathlib import Path

from activities.task.context import StageContext
from adapters import logs
from adapters.concurrency import in_thread
from adapters.files import remove
from adapters.git import snapshot, submodules
from adapters.git.clone import clone, render
from adapters.git.runner import Git
from adapters.supervisor.job import SupervisorLost
from adapters.workspace import Workspace
from domain.receipts.receipt import Check


async def make_clone(
    step: StageContext, workspace: Workspace, commit: str, on_branch: bool = True
) -> list[str]:
    """Returns the submodules that could not be filled in. Done once: a process may be using the clone by now."""
    note = f"{workspace.folder.name}-fitted"
    if (recalled := step.site.recall(note)) is not None:
        return list(json.loads(recalled))
    branch, identity = step.branch, step.resources.identity
    await in_thread(remove, workspace.folder)
    others = await branch.visible()
    await clone(
        branch.mirror, workspace.clone, commit, step.task.branch if on_branch else None, others
    )
    missing = []
    if (workspace.clone / ".gitmodules").exists() or (
        step.task.change and step.task.change.submodules
    ):
        trusted = await branch.mirror.top_level_file(step.base.commit, ".gitmodules") or b""
        missing = await submodules.populate(
            workspace.clone, trusted, branch.origin, step.resources.mirror
        )
    workspace.home.mkdir()
    (workspace.home / ".gitconfig").write_bytes(
        render({("user",): {"name": identity.name, "email": identity.email}})
    )
    for path in step.task.spec.copy_files:
        await in_thread(workspace.copy_in, Path(branch.origin.url), path)
    for path in () if step.is_remote(workspace) else step.repo.cache:
        await in_thread(workspace.link_kept, step.caches, path)
    step.site.remember(note, json.dumps(missing))
    return missing


async def changed_files(step: StageContext, workspace: Workspace) -> tuple[Git, snapshot.Files]:
    """How the clone differs from its index, seen without its own git settings."""
    git = await in_thread(
        snapshot.view, step.branch.mirror, workspace.clone, step.site.folder / "scratch"
    )
    return git, await snapshot.list_with_index(git, step.base.commit)


async def set_up(step: StageContext, workspace: Workspace, log: Path) -> Check | None:
    """Returns the set-up only if it failed."""
    if not (command := step.task.recipe.setup):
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
    job, order = f"{workspace.folder.name}-{name}", step.order("command", text=command)
    if log == step.checks_log and not step.site.job(job).begun:
        logs.note(log, f"attempt {step.task.attempt_number}, {workspace.folder.name}: {command}")
    try:
        order = replace(order, environment={**order.environment, **(environment or {})})
        end = (await step.run(job, order, workspace, log)).unless_cut_off()
        if end.code and end.disk_full:
            raise SupervisorLost("the disk was full")
    except (
        SupervisorLost
    ):  # there is no result, and the clone may be half changed: the next try starts afresh
        step.site.discard(workspace)
        raise
    output = logs.last_lines(log, end.log_start, end.log_end)
    seconds = round(end.seconds, 3)
    return Check(
        command=command, exit_code=end.code, timed_out=end.timed_out, seconds=seconds, output=output
    )
