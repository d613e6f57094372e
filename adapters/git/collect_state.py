"""What the steps of collecting one attempt share, and what they have to say about it."""

import re

from adapters.git.branch import Branch
from adapters.git.history import History
from adapters.git.runner import Git
from domain.text import redact


class CollectState:
    def __init__(self, branch: Branch, git: Git) -> None:
        assert branch.task.base is not None
        assert branch.task.attempt.start_commit is not None
        self.branch, self.task, self.git = branch, branch.task, git
        self.base, self.start = branch.task.base, branch.task.attempt.start_commit
        self.history = History(git, branch.identity)
        self.kept: dict[str, str] = {}  # work that cannot go on the branch
        self.left_out: list[str] = []
        self.warnings: list[str] = []
        self.objections: list[str] = []
        self.edited_submodules: list[str] = []
        self.must_squash = False
        self._parents: dict[str, list[str]] = {}  # of the commits made here

    async def commit(self, tree: str, parents: list[str]) -> str:
        made = await self.history.commit(tree, parents, self.message(self.task.spec.title))
        self._parents[made] = parents
        return made

    async def has_the_start(self, commit: str) -> bool:
        return self.start in self._parents.get(commit, ()) or await self.history.contains(
            commit, self.start
        )

    def message(self, subject: str) -> str:
        return f"{subject}\n\nShiftboss-Task: {self.task.id}\n"

    async def existing(self, commit: str | None) -> str | None:
        return (
            commit
            if commit in (None, self.start)
            else await self.history.resolve(f"{commit}^{{commit}}")
        )

    def keep(self, name: str, commit: str) -> str:
        kept = (
            f"kept/{self.task.attempt.number}-{re.sub(r'[^A-Za-z0-9_]+', '-', redact(name))[:80]}"
        )
        while kept in self.kept:
            kept += "-2"
        self.kept[kept] = commit
        return kept
