"""Holds a listing of the origin's refs, and finds a task's base in it."""

import re
from dataclasses import dataclass, field
from functools import cached_property

from domain.errors import BadInput
from domain.text import list_some

_USUAL_TASK_BRANCH = re.compile(r"task/([0-9a-f]{8}-|.+%2F.+%23\d+$)")
USUAL_DEFAULTS = ("main", "master")


def has_usual_name(branch: str) -> bool:
    """Tells whether a branch is named as a task's is when its repo has no template."""
    return _USUAL_TASK_BRANCH.match(branch) is not None


@dataclass(frozen=True)
class RemoteRefs:
    """The origin's HEAD, branches and tags, as `git ls-remote` listed them."""

    head_branch: str | None
    head_commit: str | None
    branches: dict[str, str]
    tags: dict[str, str]
    # A local checkout's own `origin/main` and `origin/master`, by their short names.
    upstream: dict[str, str] = field(default_factory=dict)
    of_tasks: frozenset[str] = frozenset()  # the tasks' branches that do not have the usual name

    @property
    def object_format(self) -> str:
        """The repo's hash function, judged by the length of an object id."""
        object_id = next(iter(self.branches.values()), self.head_commit or "")
        return "sha256" if len(object_id) == 64 else "sha1"

    @cached_property
    def candidates(self) -> list[str]:
        """The branches that could be a base: those that Shiftboss did not make."""
        names = self.branches.keys() - self.of_tasks
        return sorted(name for name in names if not has_usual_name(name))

    def choose_base(self, asked: str | None) -> tuple[str | None, str | None]:
        """Returns the branch and the object id of the requested base, or of the default base.

        A tag or a commit has no branch, and an empty repo has no object id.
        """
        candidates = self.candidates
        if asked and asked != "HEAD":
            branch = asked.removeprefix("refs/heads/")
            tag = asked.removeprefix("refs/tags/")
            if branch in self.branches:
                return branch, self.branches[branch]
            if tag in self.tags or re.fullmatch(r"[0-9a-fA-F]{7,64}", asked):
                return None, self.tags.get(tag, asked.lower())
            if not candidates:
                return branch, None
            raise BadInput(
                f"The base `{asked}` is not in the repo. Its branches: {list_some(candidates)}."
            )
        if self.head_commit or not candidates:
            return self.head_branch, self.head_commit
        if len(candidates) == 1:
            return candidates[0], self.branches[candidates[0]]
        raise BadInput(
            f"The repo's HEAD names no branch. Choose a base with --base: {list_some(candidates)}."
        )

    def check_room_for(self, branch: str) -> None:
        """Raises BadInput if an existing branch's name rules out this one, as `a` does `a/b`."""
        for name in self.branches:
            if branch.startswith(f"{name}/") or name.startswith(f"{branch}/"):
                raise BadInput(
                    f"The repo has a branch `{name}`, so git cannot also hold `{branch}`. "
                    f"Rename it (git branch -m {name} NEW), then retry."
                )
