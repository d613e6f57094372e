"""Gathers all of an attempt's work into one commit on the task's branch, however the agent left it."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from pathlib import Path

from adapters.concurrency import alongside, in_thread
from adapters.git import clone_state, snapshot
from adapters.git.branch import Branch
from adapters.git.clone_state import CloneState
from adapters.git.collect_state import CollectState
from adapters.git.exclusions import withhold
from adapters.git.join_branches import join_lines_of_work
from domain.generated_files import is_cache
from domain.receipts.receipt import Change
from domain.text import name_some, plain, redact

_FEW_OBJECTS = 20


async def collect(
    branch: Branch,
    workspace: Path,
    scratch: Path,
    not_work: Mapping[str, str],
    fence: Callable[[], Awaitable[None]],
) -> tuple[Change, list[str]]:
    """Returns the change, and the submodules with edits that could not be taken."""
    work = CollectState(branch, await in_thread(snapshot.view, branch.mirror, workspace, scratch))
    left = await _commit_worktrees(
        work, await in_thread(clone_state.read, workspace / ".git"), scratch
    )
    tip = await _commit_leftovers(work, left, not_work)
    tip = await withhold(work, await join_lines_of_work(work, left, tip))
    await _store(work, tip, scratch)
    await fence()
    kept = {branch.refs.branch(name): commit for name, commit in work.kept.items()}
    async with alongside(branch.measure(work.base, tip)) as measuring:
        await branch.mirror.set_refs(kept | {branch.ref: tip})
        change = await measuring
    notes = {"left_out": work.left_out, "warnings": work.warnings, "objections": work.objections}
    shown = {name: tuple(plain(redact(text)) for text in texts) for name, texts in notes.items()}
    return change.but(**shown), work.edited_submodules


async def _commit_worktrees(work: CollectState, left: CloneState, scratch: Path) -> CloneState:
    """Each linked worktree becomes a branch with its uncommitted files on top."""
    branches = dict(left.branches)
    for number, worktree in enumerate(left.worktrees):
        if head := await work.existing(worktree.head):
            git = replace(work.git, folder=worktree.folder)
            git = git.given(
                GIT_WORK_TREE=worktree.folder, GIT_INDEX_FILE=scratch / f"index-{number}"
            )
            taken = await snapshot.take(git, head, {}, work.task.spec.copy_files)
            same = taken.tree == await work.history.resolve(f"{head}^{{tree}}")
            branches[worktree.name] = head if same else await work.commit(taken.tree, [head])
    return replace(left, branches=branches)


async def _commit_leftovers(
    work: CollectState, left: CloneState, not_work: Mapping[str, str]
) -> str:
    head, clone = await work.existing(left.head) or work.start, work.git.folder
    if not any(clone.iterdir()):  # the clone is gone, which is not a wish to delete every file
        return head
    worktrees = [os.path.relpath(worktree.folder, clone) for worktree in left.worktrees]
    taken, committed = await asyncio.gather(
        snapshot.take(work.git, head, not_work, [*work.task.spec.copy_files, *worktrees]),
        work.history.resolve(f"{head}^{{tree}}"),
    )
    _note(work, taken)
    parents = [head, *filter(None, [await work.existing(left.merging)])]
    tip = (
        head
        if taken.tree == committed and parents == [head]
        else await work.commit(taken.tree, parents)
    )
    if not left.steps_left and not taken.conflicted:
        return tip
    conflicts = f", with conflicts in {name_some(taken.conflicted)}" if taken.conflicted else ""
    work.objections.append(
        f"The agent ended in the middle of a {left.operation or 'merge'}{conflicts}. Its commits are kept, "
        f"and the unfinished state is in `{work.keep('unfinished', tip)}`."
    )
    return await work.existing(left.before_rebase) or head


def _note(work: CollectState, taken: snapshot.Snapshot) -> None:
    work.must_squash, work.edited_submodules = taken.dropped_gitlink, taken.edited_submodules
    work.left_out += sorted(taken.left_out)
    has_set_up = bool(work.task.recipe.setup)  # then folders of dependencies are to be expected
    if notable := [
        path
        for path in work.left_out
        if not is_cache(path) and not (has_set_up and path.endswith("/"))
    ]:
        work.warnings.append(f"Left out, as dependencies or local secrets: {name_some(notable)}.")
    if taken.flattened:
        work.warnings.append(
            f"Nested git repos were committed as plain files: {name_some(taken.flattened)}."
        )


async def _store(work: CollectState, tip: str, scratch: Path) -> None:
    """Through a pack, so that git checks every object against its id on the way into the mirror."""
    branch = work.branch
    if tip != work.start or work.kept:
        wanted = "".join(f"{line}\n" for line in (tip, *work.kept.values(), f"^{work.start}"))
        name = await work.git.line(
            "pack-objects", "--revs", "--quiet", str(scratch / "new"), stdin=wanted.encode()
        )
        with (scratch / f"new-{name}.pack").open("rb") as pack:
            count = int.from_bytes(os.pread(pack.fileno(), 4, 8))
            command = (
                ("unpack-objects", "-q") if count < _FEW_OBJECTS else ("index-pack", "--stdin")
            )
            await branch.mirror.git.run(*command, stdin=pack)
