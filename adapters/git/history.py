"""Answers questions about commits, and makes new commits without a working tree."""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass

from adapters.concurrency import in_thread
from adapters.git import raw_diff
from adapters.git.runner import Git, Identity, join_paths, split_paths
from domain.code_review.diffs import Entry
from domain.receipts.receipt import Change
from domain.text import plain

GITLINK = "160000"  # the mode of a submodule's entry in a tree


class Conflict(Exception):
    """A merge that conflicts in these paths."""

    def __init__(self, paths: list[str]) -> None:
        self.paths = paths


@dataclass(frozen=True)
class History:
    """A repo's commits, and the identity under which new commits are made."""

    git: Git
    identity: Identity

    async def contains(self, tip: str, commit: str) -> bool:
        """Returns whether `commit` is `tip` or one of its ancestors."""
        return tip == commit or await self.git.holds("merge-base", "--is-ancestor", commit, tip)

    async def common_ancestor(self, one: str, other: str) -> str | None:
        """Returns the merge base of two commits, or None if they are unrelated."""
        output = await self.git.run("merge-base", one, other, ok=(0, 1))
        return output.decode().strip() or None

    async def resolve(self, revision: str) -> str | None:
        """Returns the object id that a revision names, or None."""
        found = await self.git.run("rev-parse", "--verify", "--quiet", revision, ok=(0, 1, 128))
        return found.decode().strip() or None

    async def commit(self, tree: str, parents: list[str], message: str) -> str:
        """Creates a commit, and returns its id. No ref moves."""
        git = self.git.given(**self.identity.environment())
        parent_options = [f"-p{parent}" for parent in parents]
        return await git.line("commit-tree", tree, *parent_options, stdin=message.encode())

    async def merge(self, ours: str, theirs: str, message: str) -> str:
        """Returns a commit that contains both commits, or raises Conflict.

        A merge commit is created only if neither commit already contains the other.
        """
        if await self.contains(ours, theirs):
            return ours
        if await self.contains(theirs, ours):
            return theirs
        return await self.commit(await self.merged_tree(ours, theirs), [ours, theirs], message)

    async def merged_tree(self, ours: str, theirs: str) -> str:
        """Returns the tree that merging two commits gives, or raises Conflict."""
        options = (
            "--write-tree",
            "--name-only",
            "--no-messages",
            "--allow-unrelated-histories",
            "-z",
        )
        status, output = await self.git.outcome("merge-tree", *options, ours, theirs, ok=(0, 1))
        tree, *conflicted = split_paths(output)
        if status:
            raise Conflict(conflicted)
        return tree

    async def tree_of(self, commit: str) -> str:
        """Returns the id of a commit's tree."""
        return await self.git.line("rev-parse", f"{commit}^{{tree}}")

    async def commits_between(self, since: str, tip: str, *options: str) -> list[str]:
        """Returns the commits that `tip` has and `since` lacks. `options` are for `rev-list`."""
        return (await self.git.line("rev-list", *options, tip, f"^{since}")).split()

    async def overlay(self, commit: str, entries: Mapping[str, Entry | None]) -> str:
        """Creates a commit on top of `commit` that replaces these paths. None removes a path."""
        removal = Entry("0", "0" * len(commit))
        lines = []
        for path, entry in entries.items():
            new = entry or removal
            lines.append(f"{new.mode} {new.blob}\t{path}")
        with tempfile.TemporaryDirectory() as scratch:
            git = self.git.given(GIT_INDEX_FILE=f"{scratch}/index")
            await git.run("read-tree", commit)
            await git.run(
                "update-index", "--replace", "-z", "--index-info", stdin=join_paths(lines)
            )
            tree = await git.line("write-tree")
            return await self.commit(tree, [commit], "Other tests, for a trial\n")

    async def measure(self, base: str, commit: str) -> Change:
        """Returns the files and the numbers of lines that changed between two commits.

        The numbers are those of `git diff --stat`, for which a rename alone changes no line.
        Paths are made printable, so they are for showing and not for opening.
        """
        if base == commit:
            return Change(commit=commit, base_commit=base)
        output = await self.git.run(
            "diff-tree", "-r", "-z", "--raw", "--numstat", "-M", base, commit
        )
        return await in_thread(_read_change, base, commit, output)


def _read_change(base: str, commit: str, output: bytes) -> Change:
    """Sums up the output of `diff-tree --raw --numstat -z -M`."""
    records, counts = raw_diff.parse(output)
    files = []
    deleted = []
    renamed = []
    submodules = []
    for record in records:
        old_path = plain(os.fsdecode(record.old_path))
        path = plain(os.fsdecode(record.path))
        files.append(path)
        if record.status in ("D", "R"):
            deleted.append(old_path)
        if record.status == "R":
            files.append(old_path)
            renamed.append((old_path, path))
        if record.new.mode == GITLINK:
            submodules.append(path)
    return Change(
        commit=commit,
        base_commit=base,
        insertions=sum(count.insertions for count in counts),
        deletions=sum(count.deletions for count in counts),
        files=sorted(files),
        deleted=sorted(deleted),
        renamed=renamed,
        submodules=submodules,
    )
