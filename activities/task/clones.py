"""Makes a workspace's clone, the same way for the agent and the checks."""

import json
from collections.abc import Mapping
from pathlib import Path

from activities.task.context import StageContext
from adapters.concurrency import in_thread
from adapters.files import remove
from adapters.git import lfs, lfs_checkout, submodules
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
    view = await branch.origin_view()
    branches = view.branches | await branch.visible()
    await clone(
        branch.mirror,
        workspace.clone,
        commit,
        branch=step.task.branch if on_branch else None,
        others=branches,
        base=step.base.commit,
        default=view.default,
        local={name for name in (step.task.branch, step.base.branch, view.default) if name},
    )
    if lfs_paths := await lfs_checkout.lfs_files(workspace.clone):
        await _fetch_lfs_content(step, workspace, commit, lfs_paths, branches)
    missing_submodules = await _fetch_submodules(step, workspace)

    workspace.home.mkdir()
    user = {"name": step.identity.name, "email": step.identity.email}
    (workspace.home / ".gitconfig").write_bytes(render({("user",): user}))
    for path in step.task.spec.copy_files:
        await in_thread(workspace.copy_in, Path(branch.origin.url), path)
    await step.host_of(workspace).link_caches()

    step.site.remember(note, json.dumps(missing_submodules))
    return missing_submodules


async def _fetch_lfs_content(
    context: StageContext,
    workspace: Workspace,
    commit: str,
    paths: list[str],
    branches: Mapping[str, str],
) -> None:
    """Replaces the clone's Git LFS pointers with their content, if git-lfs is installed."""
    if not lfs.is_installed():
        return
    mirror = context.branch.mirror
    remote = await context.branch.lfs_remote()
    pointers = await in_thread(lfs_checkout.pointers_in, workspace.clone, paths)
    await remote.download(commit, pointers.values())
    # The agent may merge the newer base or kept work, and cannot fetch their content for itself.
    for_merges: set[lfs.Pointer] = set()
    if workspace.is_agents:
        base_tip = branches.get(context.base.branch or "")
        if base_tip and base_tip != commit:
            for_merges = await lfs.pointers_between(mirror.git, [base_tip], [commit])
            await remote.download(base_tip, for_merges)
        if kept := [tip for name, tip in branches.items() if name.startswith("kept/")]:
            for_merges |= await lfs.pointers_between(mirror.git, kept, [commit])
    await lfs_checkout.fill(workspace.clone, mirror, pointers, for_merges)


async def _fetch_submodules(context: StageContext, workspace: Workspace) -> list[str]:
    """Fetches the submodules that the base declares, and returns those that are still missing."""
    change = context.task.change
    if not ((workspace.clone / ".gitmodules").exists() or (change and change.submodules)):
        return []
    branch = context.branch
    trusted = await branch.mirror.top_level_file(context.base.trusted_commit, ".gitmodules") or b""
    return await submodules.populate(workspace.clone, trusted, branch.origin, context.mirror)


async def missing_content_notices(
    context: StageContext, missing_submodules: list[str]
) -> tuple[str, ...]:
    """Returns notices that tell the agent which submodules and LFS files its clone lacks."""
    notices = []
    if missing_submodules:
        names = list_some(missing_submodules)
        notices.append(f"These submodules could not be fetched, and are missing: {names}.")
    folder = context.workspace.clone
    lfs_paths = await lfs_checkout.lfs_files(folder)
    if lfs_paths and (pointers := await in_thread(lfs_checkout.pointers_in, folder, lfs_paths)):
        names = list_some(list(pointers))
        notices.append(f"Git LFS content is missing; these files hold only pointers: {names}.")
    return tuple(notices)


async def moved_base_notices(context: StageContext, start: str) -> tuple[str, ...]:
    """Returns a notice for a retried agent whose branch lacks the base's latest commits."""
    name = context.base.branch
    if not name or context.task.attempt_number == 1:
        return ()
    branch = context.branch
    base_tip = (await branch.origin_view()).branches.get(name)
    if not base_tip or base_tip == context.base.commit:
        return ()
    if await branch.history.contains(start, base_tip):
        return ()
    return (f"The base has moved on. If you need its new commits, run `git merge origin/{name}`.",)
