"""Joins an agent's lines of work: HEAD, the task's branch, what it pushed, and its other branches."""

import re

from adapters.git.clone_state import CloneState
from adapters.git.collect_state import CollectState
from adapters.git.history import Conflict
from domain.text import name_some


async def join_lines_of_work(work: CollectState, left: CloneState, tip: str) -> str:
    """The result descends from the attempt's start, and whatever it lacks is kept."""
    before = await work.branch.visible()
    pushed, local = (
        before[work.task.branch],
        await work.existing(left.branches.get(work.task.branch)),
    )
    if local and local != work.start:
        tip = await _merge_or_keep(work, tip, local)
    if pushed != work.start and not await work.history.contains(tip, pushed):
        tip = await _join_pushed(work, left, tip, pushed, local)
    tip = await _join_side_branches(work, left, tip, set(before.values()))
    if not await work.has_the_start(tip):
        tip = await _return_to_start(
            work, tip, tip == pushed or await _undone(work, left, work.start, local)
        )
    await _recall_conflicts(work, tip, before)
    return tip


async def _join_pushed(
    work: CollectState, left: CloneState, tip: str, pushed: str, local: str | None
) -> str:
    if not await _undone(work, left, pushed, local):
        return pushed if tip == work.start else await _merge_or_keep(work, tip, pushed)
    kept = work.keep("undone", pushed)
    if await work.history.contains(pushed, tip):
        work.warnings.append(
            f"The agent pushed commits and then reset them away. They are kept in `{kept}`."
        )
    return tip


async def _join_side_branches(
    work: CollectState, left: CloneState, tip: str, known: set[str]
) -> str:
    sides = {}
    for name, commit in left.branches.items():
        new = name != work.task.branch and commit not in known and await work.existing(commit)
        if new and not await work.history.contains(tip, commit):
            sides[name] = commit
    if tip == work.start and len(sides) == 1 and "stash" not in sides and not work.objections:
        name, commit = sides.popitem()
        work.warnings.append(
            f"The agent's only work was on its branch `{name}`, which was taken as the result."
        )
        return commit
    if names := [work.keep(name, commit) for name, commit in sides.items()]:
        work.warnings.append(
            f"Work that the agent left off its branch is kept in: {name_some(names)}."
        )
    return tip


async def _return_to_start(work: CollectState, tip: str, rewritten: bool) -> str:
    """The start may be published, so it stays in the history. An agent can replace its own work, but no person's."""
    published = (await work.branch.mirror.refs(work.branch.refs.seen())).get("published")
    only_its_own = published in (None, work.task.delivered_commit)
    if (rewritten and only_its_own) or not await work.history.common_ancestor(tip, work.start):
        return await work.commit(f"{tip}^{{tree}}", [work.start, tip])
    return await _merge_or_keep(work, work.start, tip)


async def _recall_conflicts(work: CollectState, tip: str, before: dict[str, str]) -> None:
    for name, commit in before.items():
        if re.match(r"kept/\d+-conflict-", name) and not await work.history.contains(tip, commit):
            work.warnings.append(f"An earlier attempt's work in `{name}` is still not merged.")


async def _merge_or_keep(work: CollectState, tip: str, other: str) -> str:
    try:
        return await work.history.merge(tip, other, work.message("Merge the agent's work"))
    except Conflict as conflict:
        work.objections.append(
            f"The agent left two lines of work that conflict in {name_some(conflict.paths)}. "
            f"One is on the branch. Merge `origin/{work.keep(f'conflict-{other[:8]}', other)}` into it."
        )
        return tip


async def _undone(work: CollectState, left: CloneState, commit: str, local: str | None) -> bool:
    """Whether an amend, a rebase or a reset dropped the commit, and the task's branch no longer has it."""
    contains = work.history.contains
    if local and await contains(local, commit):
        return False
    for old, new in left.rewrites:
        known = await work.existing(old) and await work.existing(new)
        if known and await contains(old, commit) and not await contains(new, commit):
            return True
    return False
