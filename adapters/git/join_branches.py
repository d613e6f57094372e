"""Joins an agent's lines of work: HEAD, the task's branch, its pushes and its other branches."""

import re

from adapters.git.clone_state import CloneState
from adapters.git.collect_state import CollectState
from adapters.git.history import Conflict
from domain.text import list_some


async def join_lines_of_work(work: CollectState, left: CloneState, tip: str) -> str:
    """Returns a commit that joins the agent's work, and descends from all that was published.

    Any work that this commit lacks is kept on a side branch.
    """
    mirror_branches = await work.branch.visible()
    pushed = mirror_branches[work.task.branch]
    local = await work.existing(left.branches.get(work.task.branch))
    on_origin = set((await work.branch.origin_view()).branches.values())
    if tip in on_origin and local and tip != local:
        tip = local  # the agent only looked at one of the origin's branches
    if local and local != work.start:
        tip = await _merge_or_keep(work, tip, local)
    if pushed != work.start and not await work.history.contains(tip, pushed):
        tip = await _join_pushed(work, left, tip, pushed, local)
    tip = await _join_side_branches(work, left, tip, {*on_origin, *mirror_branches.values()})
    if not await work.has_the_start(tip):
        was_moved_off = local is not None and not await work.has_the_start(local)
        rewritten = (
            tip == pushed or was_moved_off or await _was_undone(work, left, work.start, local)
        )
        tip = await _join_with_start(work, tip, rewritten)
    await _warn_of_old_conflicts(work, tip, mirror_branches)
    return tip


async def _join_pushed(
    work: CollectState, clone: CloneState, tip: str, pushed: str, local: str | None
) -> str:
    """Merges in what the agent pushed, unless the agent later undid those commits."""
    if not await _was_undone(work, clone, pushed, local):
        return pushed if tip == work.start else await _merge_or_keep(work, tip, pushed)
    kept = work.keep("undone", pushed)
    if await work.history.contains(pushed, tip):
        work.warnings.append(
            f"The agent pushed commits and then reset them away. They are kept in `{kept}`."
        )
    return tip


async def _join_side_branches(
    work: CollectState, clone: CloneState, tip: str, known: set[str]
) -> str:
    """Keeps the agent's other branches, or takes one as the result if it is the only work."""
    side_branches = {}
    for name, commit in clone.branches.items():
        if name == work.task.branch or commit in known:
            continue
        if await work.existing(commit) and not await work.history.contains(tip, commit):
            side_branches[name] = commit
    has_one_side_branch = len(side_branches) == 1 and "stash" not in side_branches
    if tip == work.start and has_one_side_branch and not work.objections:
        name, commit = side_branches.popitem()
        work.warnings.append(
            f"The agent's only work was on its branch `{name}`, which was taken as the result."
        )
        return commit
    kept = [work.keep(name, commit) for name, commit in side_branches.items()]
    if kept:
        work.warnings.append(
            f"Work that the agent left off its branch is kept in: {list_some(kept)}."
        )
    return tip


async def _join_with_start(work: CollectState, tip: str, rewritten: bool) -> str:
    """Returns a commit that has all that must stay in the branch's history.

    An agent may rewrite the commits that were never published. It may replace its own published
    work with a new commit, but never a person's.
    """
    start = work.start
    if rewritten:
        start = await work.last_published()
        if start != work.start:
            work.keep("rewritten", work.start)
        if await work.history.contains(tip, start):
            return tip
    seen = await work.branch.mirror.refs(work.branch.refs.seen())
    published = seen.get("published")
    only_agent_work = published in (None, work.task.delivered_commit)
    if (rewritten and only_agent_work) or not await work.history.common_ancestor(tip, start):
        return await work.commit(f"{tip}^{{tree}}", [start, tip])
    return await _merge_or_keep(work, start, tip)


async def _warn_of_old_conflicts(work: CollectState, tip: str, branches: dict[str, str]) -> None:
    for name, commit in branches.items():
        if re.match(r"kept/\d+-conflict-", name) and not await work.history.contains(tip, commit):
            work.warnings.append(f"An earlier attempt's work in `{name}` is still not merged.")


async def _merge_or_keep(work: CollectState, tip: str, other: str) -> str:
    """Merges `other` into the tip. On a conflict, keeps `other` aside and returns the tip."""
    try:
        return await work.history.merge(tip, other, work.message("Merge the agent's work"))
    except Conflict as conflict:
        kept = work.keep(f"conflict-{other[:8]}", other)
        work.objections.append(
            f"The agent left two lines of work that conflict in {list_some(conflict.paths)}. "
            f"One is on the branch. Merge `origin/{kept}` into it."
        )
        return tip


async def _was_undone(
    work: CollectState, clone: CloneState, commit: str, local: str | None
) -> bool:
    """Returns whether an amend, a rebase or a reset dropped a commit from the task's branch."""
    contains = work.history.contains
    if local and await contains(local, commit):
        return False
    for old, new in clone.rewrites:
        if not (await work.existing(old) and await work.existing(new)):
            continue
        if await contains(old, commit) and not await contains(new, commit):
            return True
    return False
