"""Makes a workspace's clone, the same way for the agent and the checks."""

import json
from pathlib import Path

from activities.task.context import StageContext
from adapters.concurrency import in_thread
from adapters.files import remove
from adapters.git import submodules
from adapters.git.clone import clone, render
from adapters.workspace import Workspace
from domain.text import list_some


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


async def missing_content_notices(
    context: StageContext, missing_submodules: list[str]
) -> tuple[str, ...]:
    """Returns notices that tell the agent which submodules and LFS files its clone lacks."""
    notices = []
    if missing_submodules:
        names = list_some(missing_submodules)
        notices.append(f"These submodules could not be fetched, and are missing: {names}.")
    if pointers := await submodules.lfs_files(context.workspace.clone):
        names = list_some(pointers)
        notices.append(f"Git LFS content is missing; these files hold only pointers: {names}.")
    return tuple(notices)
