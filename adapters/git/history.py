"""Questions about commits, and new commits made without a working tree."""

import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass

from adapters.git.runner import Git, Identity, join_paths, split_paths
from domain.code_review.diffs import Entry
from domain.receipts.receipt import Change
from domain.text import plain

GITLINK = "160000"


class Conflict(Exception):
    def __init__(self, paths: list[str]) -> None:
        self.paths = paths


@dataclass(frozen=True)
class History:
    git: Git
    identity: Identity

    async def contains(self, tip: str, commit: str) -> bool:
        return tip == commit or await self.git.holds("merge-base", "--is-ancestor", commit, tip)

    async def common_ancestor(self, one: str, other: str) -> str | None:
        return (await self.git.run("merge-base", one, other, ok=(0, 1))).decode().strip() or None

    async def resolve(self, revision: str) -> str | None:
        found = await self.git.run("rev-parse", "--verify", "--quiet", revision, ok=(0, 1, 128))
        return found.decode().strip() or None

    async def commit(self, tree: str, parents: list[str], message: str) -> str:
        git = self.git.given(**self.identity.environment())
        return await git.line(
            "commit-tree", tree, *(f"-p{parent}" for parent in parents), stdin=message.encode()
        )

    async def merge(self, ours: str, theirs: str, message: str) -> str:
        """A commit that has both. Makes a new one only if neither will do."""
        if await self.contains(ours, theirs):
            return ours
        if await self.contains(theirs, ours):
            return theirs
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
        return await self.commit(tree, [ours, theirs], message)

    async def overlay(self, commit: str, entries: Mapping[str, Entry | None]) -> str:
        """A commit on top of that one, in which these paths are replaced or, for None, removed."""
        gone = Entry("0", "0" * len(commit))
        lines = [
            f"{(entry or gone).mode} {(entry or gone).blob}\t{path}"
            for path, entry in entries.items()
        ]
        with tempfile.TemporaryDirectory() as scratch:
            git = self.git.given(GIT_INDEX_FILE=f"{scratch}/index")
            await git.run("read-tree", commit)
            await git.run(
                "update-index", "--replace", "-z", "--index-info", stdin=join_paths(lines)
            )
            return await self.commit(
                await git.line("write-tree"), [commit], "Other tests, for a trial\n"
            )

    async def measure(self, base: str, commit: str) -> Change:
        """Paths are made printable, so they are for showing and not for opening."""
        if base == commit:
            return Change(commit=commit, base_commit=base)
        output = await self.git.run(
            "diff-tree", "-r", "-z", "--raw", "--numstat", "--no-renames", base, commit
        )
        fields = iter(output.split(b"\0")[:-1])
        files, deleted, submodules, insertions, deletions = [], [], [], 0, 0
        for field in fields:
            if field.startswith(b":"):
                files.append(plain(os.fsdecode(next(fields))))
                if field.endswith(b"D"):
                    deleted.append(files[-1])
                if field.split()[1].decode() == GITLINK:
                    submodules.append(files[-1])
            elif not field.startswith(b"-"):  # a binary file has no lines
                added, removed, _ = field.split(b"\t", 2)
                insertions, deletions = insertions + int(added), deletions + int(removed)
        found = {"files": files, "deleted": deleted, "submodules": submodules}
        return Change(
            commit=commit, base_commit=base, insertions=insertions, deletions=deletions, **found
        )
