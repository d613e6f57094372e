"""Gathers all of an attempt's work into one commit on the task's branch, however the agent left it."""

import asyncio
import os
import re
from collections.abc import Mapping
from pathlib import Path

from adapters.git import aftermath, snapshot
from adapters.git.aftermath import Aftermath
from adapters.git.branch import Branch
from adapters.git.history import Conflict, History
from adapters.git.program import Git, join_paths
from adapters.git.screen import added_markers, changed_blobs, screen
from adapters.waiting import in_thread
from domain import tokens
from domain.leftovers import is_cache
from domain.receipt import Change
from domain.text import name_some, plain, redact


async def collect(branch: Branch, workspace: Path, scratch: Path, not_work: Mapping[str, str]) -> Change:
    git = await in_thread(snapshot.view, branch.mirror, workspace, scratch)
    return await _Collection(branch, git, scratch).run(not_work)


class _Collection:
    def __init__(self, branch: Branch, git: Git, scratch: Path) -> None:
        assert branch.task.base is not None
        assert branch.task.attempt.start_commit is not None
        self.branch, self.task, self.git, self.scratch = branch, branch.task, git, scratch
        self.base, self.start = branch.task.base, branch.task.attempt.start_commit
        self.history = History(git, branch.identity)
        self.kept: dict[str, str] = {}  # work that cannot go on the branch
        self.left_out: list[str] = []
        self.warnings: list[str] = []
        self.objections: list[str] = []
        self.must_squash = False

    async def run(self, not_work: Mapping[str, str]) -> Change:
        left = await in_thread(aftermath.read, self.git.folder / ".git")
        tip = await self.commit_leftovers(left, not_work)
        tip = await self.join_lines_of_work(left, tip)
        tip = await self.withhold(tip)
        await self.store(tip)
        notes = {"left_out": self.left_out, "warnings": self.warnings, "objections": self.objections}
        change = await self.branch.measure(self.base, tip)
        return change.but(**{name: tuple(plain(redact(text)) for text in texts) for name, texts in notes.items()})

    async def commit_leftovers(self, left: Aftermath, not_work: Mapping[str, str]) -> str:
        head = await self.existing(left.head) or self.start
        if not any(self.git.folder.iterdir()):  # the clone is gone, which is not a wish to delete every file
            return head
        taken, committed = await asyncio.gather(
            snapshot.take(self.git, head, not_work, self.task.spec.copy_files),
            self.history.resolve(f"{head}^{{tree}}"),
        )
        self.note(taken)
        tip = head if taken.tree == committed else await self.history.commit(taken.tree, [head], self.message)
        if not left.unfinished and not taken.conflicted:
            return tip
        conflicts = f", with conflicts in {name_some(taken.conflicted)}" if taken.conflicted else ""
        self.objections.append(
            f"The agent ended in the middle of a {left.unfinished or 'merge'}{conflicts}. Its commits are kept, "
            f"and the unfinished state is in `{self.keep('unfinished', tip)}`."
        )
        return await self.existing(left.before_rebase) or head

    async def join_lines_of_work(self, left: Aftermath, tip: str) -> str:
        """Besides HEAD there may be work on the task's branch, in the mirror, and on other branches."""
        before = await self.branch.visible()
        pushed, local = before[self.task.branch], await self.existing(left.branches.get(self.task.branch))
        if tip == self.start and not await self.superseded(left, pushed):
            tip = pushed
        for other in dict.fromkeys(commit for commit in (local, pushed) if commit and commit != self.start):
            undone = await self.superseded(left, other) and not await self.history.contains(other, tip)
            tip = tip if undone else await self.merge_or_keep(tip, other)
        tip = await self.join_side_branches(left, tip, set(before.values()))
        if await self.history.contains(tip, self.start):
            return tip
        replaced = pushed == tip or await self.superseded(left, self.start)
        if replaced or not await self.history.common_ancestor(tip, self.start):
            # What the attempt started from may be published, and published history is never rewritten.
            return await self.history.commit(f"{tip}^{{tree}}", [self.start, tip], self.message)
        return await self.merge_or_keep(self.start, tip)

    async def join_side_branches(self, left: Aftermath, tip: str, known: set[str]) -> str:
        sides = {}
        for name, commit in left.branches.items():
            new = name != self.task.branch and commit not in known and await self.existing(commit)
            if new and not await self.history.contains(tip, commit):
                sides[name] = commit
        if tip == self.start and len(sides) == 1 and "stash" not in sides and not self.objections:
            return sides.popitem()[1]
        if names := [self.keep(name, commit) for name, commit in sides.items()]:
            self.warnings.append(f"Work that the agent left off its branch is kept in: {name_some(names)}.")
        return tip

    async def withhold(self, tip: str) -> str:
        """Rewrites the attempt as one commit if its history holds anything that must not be published."""
        if tip == self.base.commit:
            return tip
        seen = await self.branch.mirror.refs(self.branch.refs.seen())
        found = await screen(self.git, tip, [self.base.commit, *seen.values()], tokens.prefix(self.task.alias))
        if marked := await added_markers(self.git, self.base.commit, tip, found.with_markers):
            self.objections.append(f"Conflict markers are left in {name_some(marked)}.")
        literal, private = self.git.given(GIT_LITERAL_PATHSPECS="1"), self.task.spec.copy_files
        exposed = private and await literal.run("rev-list", "--full-history", tip, f"^{self.start}", "--", *private)
        if not (found.with_token or found.lfs_pointers or exposed or (self.must_squash and tip != self.start)):
            return tip

        changed = await changed_blobs(self.git, self.start, tip)
        prefix = tokens.prefix(self.task.alias)
        secrets = [path for path, blob in changed.items() if blob in found.with_token or prefix in path]
        pointers = [path for path, blob in changed.items() if blob in found.lfs_pointers]
        if secrets:
            self.warnings.append(f"Left out, because they hold the attempt's token: {name_some(secrets)}.")
        if pointers:
            self.objections.append(f"Git LFS pointers whose content cannot be published: {name_some(pointers)}.")
        self.left_out += secrets + pointers
        self.keep("withheld", tip)
        await self.git.run("read-tree", tip)
        if unwanted := [*secrets, *pointers, *private]:
            options = ("--quiet", "--no-refresh", "--pathspec-from-file=-", "--pathspec-file-nul")
            await literal.run("reset", *options, self.start, stdin=join_paths(unwanted))
        tree = await self.git.line("write-tree")
        if tree == await self.history.resolve(f"{self.start}^{{tree}}"):
            return self.start
        return await self.history.commit(tree, [self.start], self.message)

    async def store(self, tip: str) -> None:
        """Through a pack, so that git checks every object against its id on the way into the mirror."""
        if tip != self.start or self.kept:
            wanted = "".join(f"{line}\n" for line in (tip, *self.kept.values(), f"^{self.start}"))
            name = await self.git.line(
                "pack-objects", "--revs", "--quiet", str(self.scratch / "new"), stdin=wanted.encode()
            )
            with (self.scratch / f"new-{name}.pack").open("rb") as pack:
                count = int.from_bytes(os.pread(pack.fileno(), 4, 8))
                command = ("unpack-objects", "-q") if count < 20 else ("index-pack", "--stdin")
                await self.branch.mirror.git.run(*command, stdin=pack)
        kept = {self.branch.refs.branch(name): commit for name, commit in self.kept.items()}
        await self.branch.mirror.set_refs(kept | {self.branch.ref: tip})

    def note(self, taken: snapshot.Snapshot) -> None:
        self.must_squash = taken.dropped_gitlink
        self.left_out += sorted(taken.left_out)
        if notable := [path for path in self.left_out if not is_cache(path)]:
            self.warnings.append(f"Left out, as dependencies or local secrets: {name_some(notable)}.")
        if taken.flattened:
            self.warnings.append(f"Nested git repos were committed as plain files: {name_some(taken.flattened)}.")
        if taken.edited_submodules:
            self.warnings.append(f"Edits inside submodules are left out: {name_some(taken.edited_submodules)}.")

    async def merge_or_keep(self, tip: str, other: str) -> str:
        try:
            return await self.history.merge(tip, other, f"Merge the agent's work\n\n{self.trailer}")
        except Conflict as conflict:
            self.objections.append(
                f"The agent left two lines of work that conflict in {name_some(conflict.paths)}. "
                f"One is on the branch. Merge `origin/{self.keep(f'conflict-{other[:8]}', other)}` into it."
            )
            return tip

    async def superseded(self, left: Aftermath, commit: str) -> bool:
        for old in left.rewritten:
            if await self.existing(old) and await self.history.contains(old, commit):
                return True
        return False

    async def existing(self, commit: str | None) -> str | None:
        return commit if commit in (None, self.start) else await self.history.resolve(f"{commit}^{{commit}}")

    def keep(self, name: str, commit: str) -> str:
        kept = f"kept/{self.task.attempt.number}-{re.sub(r'[^A-Za-z0-9_]+', '-', redact(name))[:80]}"
        while kept in self.kept:
            kept += "-2"
        self.kept[kept] = commit
        return kept

    @property
    def trailer(self) -> str:
        return f"Shiftboss-Task: {self.task.id}\n"

    @property
    def message(self) -> str:
        return f"{self.task.spec.title}\n\n{self.trailer}"
