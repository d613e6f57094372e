"""Copies into a new clone the objects that its refs reach, and no others.

The mirror also has other tasks' work, and files that were withheld from it. To pack a long history
is slow, so the pack of a base commit is kept for the clones of that commit and of the next few.
"""

import contextlib
import hashlib
import os
import shutil
from collections.abc import Set
from pathlib import Path

from adapters.concurrency import in_thread, locked
from adapters.files import read_regular_file, remove
from adapters.git.mirror import Mirror
from adapters.git.runner import Git, GitError, revisions

_PACKS_KEPT = 4
_MOST_COMMITS_ON_TOP = 100
_TIPS_FILE = "tips"  # in a kept pack's folder: the ids that the pack has all the history of
# The mirror's deltas are used again, and no new ones are searched for.
_PACK_OBJECTS = ("pack-objects", "--revs", "--quiet", "--delta-base-offset", "--window=0")


async def copy_reachable(mirror: Mirror, objects: Path, common: Set[str], tips: Set[str]) -> None:
    """Fills a clone's `objects` folder. `common` has the ids that other clones start from too."""
    kept = await _kept_pack(mirror, common)
    in_pack = _tips_of(kept)
    await in_thread(_copy_files, kept / "pack", objects / "pack")
    if missing := (tips | common) - in_pack:
        unflushed = mirror.git.configured({"core.fsync": "none"})  # like the rest of a clone
        await _pack(unflushed, objects, missing, in_pack)


async def _kept_pack(mirror: Mirror, tips: Set[str]) -> Path:
    """Returns a kept objects folder with all or most of what the tips reach, and nothing else."""
    # A shallow mirror can gain history below a commit, which an older pack would lack.
    prefix = _digest(read_regular_file(mirror.path / "shallow"))
    folder = mirror.clone_packs / (prefix + _digest(" ".join(sorted(tips)).encode()))
    if not folder.exists():
        async with locked(mirror.clone_packs / ".lock"):
            if earlier := await _recent_ancestors_pack(mirror, tips, prefix):
                folder = earlier
            elif not folder.exists():
                await _keep_pack(mirror, folder, tips)
    os.utime(folder)
    return folder


async def _recent_ancestors_pack(mirror: Mirror, tips: Set[str], prefix: str) -> Path | None:
    """Returns a kept pack that lacks only a few of the tips' commits, and has nothing more."""
    for folder in _by_last_use(mirror, prefix):
        packed = _tips_of(folder)
        with contextlib.suppress(GitError):  # its commits have been pruned
            surplus = revisions(packed, tips)
            if await mirror.git.run("rev-list", "--objects", "-n1", "--stdin", stdin=surplus):
                continue
            on_top = revisions(tips, packed)
            count = await mirror.git.line("rev-list", "--count", "--stdin", stdin=on_top)
            if int(count) <= _MOST_COMMITS_ON_TOP:
                return folder
    return None


async def _keep_pack(mirror: Mirror, folder: Path, tips: Set[str]) -> None:
    """Makes a kept pack appear whole, and removes those that have gone unused the longest."""
    for old in _by_last_use(mirror)[_PACKS_KEPT - 1 :]:
        await _discard(old)
    draft = folder.with_name(".draft")
    await in_thread(remove, draft)
    (draft / "pack").mkdir(parents=True)
    await _pack(mirror.git, draft, tips, set())
    (draft / _TIPS_FILE).write_text(" ".join(tips))
    draft.rename(folder)


async def remove_unused_packs(mirror: Mirror, cutoff: float) -> None:
    """Removes the kept packs that no clone has used since this Unix time."""
    async with locked(mirror.clone_packs / ".lock"):
        for folder in _by_last_use(mirror):
            if folder.stat().st_mtime < cutoff:
                await _discard(folder)


async def _discard(folder: Path) -> None:
    """Removes a kept pack at one stroke. A clone that was copying it fails, and is tried again."""
    doomed = folder.with_name(".draft")
    await in_thread(remove, doomed)
    folder.rename(doomed)
    await in_thread(remove, doomed)


async def _pack(git: Git, objects: Path, tips: Set[str], known: Set[str]) -> None:
    # Git writes in its object folder and then renames, so that must be on the target's disk.
    git = git.given(GIT_OBJECT_DIRECTORY=objects, GIT_ALTERNATE_OBJECT_DIRECTORIES="objects")
    await git.run(*_PACK_OBJECTS, str(objects / "pack" / "pack"), stdin=revisions(tips, known))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _by_last_use(mirror: Mirror, prefix: str = "[0-9a-f]") -> list[Path]:
    return sorted(mirror.clone_packs.glob(f"{prefix}*"), key=os.path.getmtime, reverse=True)


def _tips_of(folder: Path) -> set[str]:
    return set((folder / _TIPS_FILE).read_text().split())


def _copy_files(source: Path, target: Path) -> None:
    for name in os.listdir(source):
        shutil.copyfile(source / name, target / name)
