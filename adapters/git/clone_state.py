"""What an agent left in its clone's `.git`, read as plain files: git would obey the settings and hooks there."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dulwich.errors import FileFormatException
from dulwich.refs import HEADREF, DiskRefsContainer, Ref, SymrefLoop

from adapters.files import read_plain

_OPERATIONS = {
    "rebase-merge": "rebase",
    "rebase-apply": "rebase",
    "MERGE_HEAD": "merge",
    "CHERRY_PICK_HEAD": "cherry-pick",
    "REVERT_HEAD": "revert",
}
_WITH_STEPS_LEFT = ("rebase-merge", "rebase-apply", "sequencer")
_ID = re.compile(rb"[0-9a-f]{40}(?:[0-9a-f]{24})?")
_REWRITE = re.compile(
    rb"^([0-9a-f]+) (?!\1)([0-9a-f]+) [^\t\n]*\t(?:commit \(amend\)|rebase|reset|pull[^:\n]*\(start\))",
    re.M,
)


@dataclass(frozen=True)
class CloneState:
    head: str | None = None
    branches: dict[str, str] = field(default_factory=dict)  # with the stash, under that name
    operation: str | None = None  # what the agent was in the middle of
    steps_left: bool = False
    before_rebase: str | None = None
    merging: str | None = None
    rewrites: tuple[
        tuple[str, str], ...
    ] = ()  # from which commit to which an amend, a rebase or a reset led
    worktrees: tuple["Worktree", ...] = ()


@dataclass(frozen=True)
class Worktree:
    folder: Path
    name: str  # its branch's, if it is on one
    head: str


def read(git_folder: Path) -> CloneState:
    if git_folder.is_symlink() or not read_plain(git_folder / "HEAD"):
        return CloneState()
    refs = DiskRefsContainer(git_folder)
    try:
        branches = {
            os.fsdecode(name): _id(value)
            for name, value in refs.as_dict(Ref(b"refs/heads")).items()
        }
        branches["stash"] = _id(refs.follow(Ref(b"refs/stash"))[1])
        head = _id(refs.follow(HEADREF)[1])
        worktrees = tuple(_worktrees(git_folder))
    except (FileFormatException, SymrefLoop, OSError, StopIteration):
        return CloneState()
    rebases = (
        read_plain(git_folder / name / "orig-head") for name in ("rebase-merge", "rebase-apply")
    )
    reflog = read_plain(git_folder / "logs" / "HEAD")
    return CloneState(
        head=head,
        branches={name: value for name, value in branches.items() if value},
        operation=next(
            (verb for name, verb in _OPERATIONS.items() if (git_folder / name).exists()), None
        ),
        steps_left=any((git_folder / name).exists() for name in _WITH_STEPS_LEFT),
        before_rebase=_id(b"".join(rebases)),
        merging=_id(read_plain(git_folder / "MERGE_HEAD")),
        rewrites=tuple({(old.decode(), new.decode()) for old, new in _REWRITE.findall(reflog)}),
        worktrees=worktrees,
    )


def _worktrees(git_folder: Path) -> Iterator[Worktree]:
    """Only those in the agent's own folder: the path is its word, and could name anything."""
    clone = git_folder.parent
    for entry in git_folder.glob("worktrees/*"):
        folder = (entry / os.fsdecode(read_plain(entry / "gitdir")).strip()).resolve().parent
        if (
            folder != clone
            and clone.parent in folder.parents
            and folder.is_dir()
            and read_plain(entry / "HEAD")
        ):
            names, head = DiskRefsContainer(git_folder, entry).follow(HEADREF)
            if commit := _id(head):
                name = (
                    os.fsdecode(names[-1]).removeprefix("refs/heads/")
                    if len(names) > 1
                    else entry.name
                )
                yield Worktree(folder, name, commit)


def _id(value: bytes | None) -> str | None:
    return value.strip().decode() if value and _ID.fullmatch(value.strip()) else None
