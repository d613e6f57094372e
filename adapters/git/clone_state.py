"""Reads the state that an agent left in its clone's `.git` folder.

The folder is read as plain files, because the git program would obey the settings and hooks there.
"""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dulwich.errors import FileFormatException
from dulwich.refs import HEADREF, DiskRefsContainer, Ref, SymrefLoop

from adapters.files import read_regular_file

_OPERATIONS = {
    "rebase-merge": "rebase",
    "rebase-apply": "rebase",
    "MERGE_HEAD": "merge",
    "CHERRY_PICK_HEAD": "cherry-pick",
    "REVERT_HEAD": "revert",
}
_WITH_STEPS_LEFT = ("rebase-merge", "rebase-apply", "sequencer")
_OBJECT_ID = re.compile(rb"[0-9a-f]{40}(?:[0-9a-f]{24})?")
# A line of the reflog in which an amend, a rebase or a reset moved HEAD to another commit.
_REWRITE = re.compile(
    rb"^([0-9a-f]+) (?!\1)([0-9a-f]+) [^\t\n]*\t"
    rb"(?:commit \(amend\)|rebase|reset|pull[^:\n]*\(start\))",
    re.M,
)


@dataclass(frozen=True)
class CloneState:
    """The refs of an agent's clone, and any git operation that is unfinished there."""

    head: str | None = None
    branches: dict[str, str] = field(default_factory=dict)  # the stash is one, as "stash"
    operation: str | None = None  # what the agent was in the middle of
    steps_left: bool = False  # whether that operation still has commits to apply
    before_rebase: str | None = None  # HEAD before an unfinished rebase
    merging: str | None = None  # the other commit of an unfinished merge
    # HEAD's old and new commit, for each amend, rebase and reset.
    rewrites: tuple[tuple[str, str], ...] = ()
    worktrees: tuple["Worktree", ...] = ()


@dataclass(frozen=True)
class Worktree:
    """A linked worktree that the agent added to its clone."""

    folder: Path
    name: str  # its branch's name, or its own if HEAD is detached
    head: str


def read(git_folder: Path) -> CloneState:
    """Returns a clone's state. The state is empty if the `.git` folder is missing or damaged."""
    if git_folder.is_symlink() or not read_regular_file(git_folder / "HEAD"):
        return CloneState()
    refs = DiskRefsContainer(git_folder)
    try:
        branches = {
            os.fsdecode(name): _object_id(value)
            for name, value in refs.as_dict(Ref(b"refs/heads")).items()
        }
        _, stash = refs.follow(Ref(b"refs/stash"))
        branches["stash"] = _object_id(stash)
        _, head = refs.follow(HEADREF)
        worktrees = tuple(_worktrees(git_folder))
    except (FileFormatException, SymrefLoop, OSError, StopIteration):
        return CloneState()
    rebases = (
        read_regular_file(git_folder / name / "orig-head")
        for name in ("rebase-merge", "rebase-apply")
    )
    reflog = read_regular_file(git_folder / "logs" / "HEAD")
    return CloneState(
        head=_object_id(head),
        branches={name: value for name, value in branches.items() if value},
        operation=_unfinished_operation(git_folder),
        steps_left=any((git_folder / name).exists() for name in _WITH_STEPS_LEFT),
        before_rebase=_object_id(b"".join(rebases)),
        merging=_object_id(read_regular_file(git_folder / "MERGE_HEAD")),
        rewrites=tuple({(old.decode(), new.decode()) for old, new in _REWRITE.findall(reflog)}),
        worktrees=worktrees,
    )


def _unfinished_operation(git_folder: Path) -> str | None:
    for marker, operation in _OPERATIONS.items():
        if (git_folder / marker).exists():
            return operation
    return None


def _worktrees(git_folder: Path) -> Iterator[Worktree]:
    """Yields the linked worktrees that are inside the agent's own workspace.

    The agent wrote each worktree's path, so a path could name any folder on the machine.
    """
    clone = git_folder.parent
    for entry in git_folder.glob("worktrees/*"):
        git_file = os.fsdecode(read_regular_file(entry / "gitdir")).strip()
        if "\0" in git_file:  # a power cut can leave a file full of zeros
            continue
        folder = Path(os.path.realpath(entry / git_file)).parent
        is_in_workspace = folder != clone and clone.parent in folder.parents
        if not (is_in_workspace and folder.is_dir() and read_regular_file(entry / "HEAD")):
            continue
        ref_chain, head = DiskRefsContainer(git_folder, entry).follow(HEADREF)
        if commit := _object_id(head):
            name = entry.name
            if len(ref_chain) > 1:
                name = os.fsdecode(ref_chain[-1]).removeprefix("refs/heads/")
            yield Worktree(folder, name, commit)


def _object_id(value: bytes | None) -> str | None:
    """Returns the value as an object id, or None if it is not a valid id."""
    return value.strip().decode() if value and _OBJECT_ID.fullmatch(value.strip()) else None
