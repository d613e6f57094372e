"""What an agent left in its clone's `.git`, read as plain files: git would obey the settings and hooks there."""

import os
import re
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
_ID = re.compile(rb"[0-9a-f]{40}(?:[0-9a-f]{24})?")
_REWRITE = re.compile(rb"^([0-9a-f]+) [^\t\n]*\t(?:commit \(amend\)|rebase|reset|pull[^:\n]*\(start\))", re.M)


@dataclass(frozen=True)
class Aftermath:
    head: str | None = None
    branches: dict[str, str] = field(default_factory=dict)  # with the stash, under that name
    unfinished: str | None = None  # the operation that the agent was in the middle of
    before_rebase: str | None = None
    rewritten: tuple[str, ...] = ()  # commits that it amended, rebased or reset away from


def read(git_folder: Path) -> Aftermath:
    if git_folder.is_symlink() or not read_plain(git_folder / "HEAD"):
        return Aftermath()
    refs = DiskRefsContainer(git_folder)
    try:
        branches = {os.fsdecode(name): _id(value) for name, value in refs.as_dict(Ref(b"refs/heads")).items()}
        branches["stash"] = _id(refs.follow(Ref(b"refs/stash"))[1])
        head = _id(refs.follow(HEADREF)[1])
    except (FileFormatException, SymrefLoop, OSError, StopIteration):
        return Aftermath()
    rebases = (read_plain(git_folder / name / "orig-head") for name in ("rebase-merge", "rebase-apply"))
    return Aftermath(
        head=head,
        branches={name: value for name, value in branches.items() if value},
        unfinished=next((verb for name, verb in _OPERATIONS.items() if (git_folder / name).exists()), None),
        before_rebase=_id(b"".join(rebases)),
        rewritten=tuple({old.decode() for old in _REWRITE.findall(read_plain(git_folder / "logs" / "HEAD"))}),
    )


def _id(value: bytes | None) -> str | None:
    return value.strip().decode() if value and _ID.fullmatch(value.strip()) else None
