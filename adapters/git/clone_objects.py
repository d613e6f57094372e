"""Copies into a new clone the objects that its refs reach, and no others.

The mirror also has other tasks' work, and files that were withheld from it. To pack a long history
is slow, so the pack of each base commit is kept for the next clones.
"""

import hashlib
import os
import shutil
from collections.abc import Iterable, Set
from pathlib import Path

from adapters.concurrency import in_thread, locked
from adapters.files import read_regular_file, remove
from adapters.git.mirror import Mirror

_PACKS_KEPT = 4
# The mirror's deltas are used again, and no new ones are searched for.
_PACK_OBJECTS = ("pack-objects", "--revs", "--quiet", "--delta-base-offset", "--window=0")


async def copy_reachable(mirror: Mirror, objects: Path, common: Set[str], tips: Set[str]) -> None:
    """Fills a clone's `objects` folder. `common` has the ids that other clones start from too."""
    kept = await _kept_pack(mirror, common)
    await in_thread(_copy_files, kept / "pack", objects / "pack")
    if own := tips - common:
        await _pack(mirror, objects, [*own, *(f"^{known}" for known in common)])


async def _kept_pack(mirror: Mirror, tips: Set[str]) -> Path:
    """Returns an objects folder with all that the tips reach, and makes it if there is none."""
    content = " ".join(sorted(tips)).encode() + read_regular_file(mirror.path / "shallow")
    folder = mirror.clone_packs / hashlib.sha256(content).hexdigest()[:24]
    if not folder.exists():
        async with locked(mirror.clone_packs / ".lock"):
            if not folder.exists():
                await _keep_pack(mirror, folder, tips)
    os.utime(folder)
    return folder


async def _keep_pack(mirror: Mirror, folder: Path, tips: Set[str]) -> None:
    """Makes a kept pack appear whole, and removes those that have gone unused the longest."""
    draft = folder.with_name(".draft")
    by_last_use = sorted(folder.parent.glob("[0-9a-f]*"), key=os.path.getmtime, reverse=True)
    for old in by_last_use[_PACKS_KEPT - 1 :]:
        await in_thread(remove, draft)
        old.rename(draft)  # so that no clone finds half of it
    await in_thread(remove, draft)
    (draft / "pack").mkdir(parents=True)
    await _pack(mirror, draft, tips)
    draft.rename(folder)


async def _pack(mirror: Mirror, objects: Path, revisions: Iterable[str]) -> None:
    # Git writes in its object folder and then renames, so that must be on the target's disk.
    git = mirror.git.given(GIT_OBJECT_DIRECTORY=objects, GIT_ALTERNATE_OBJECT_DIRECTORIES="objects")
    lines = "".join(f"{revision}\n" for revision in revisions)
    await git.run(*_PACK_OBJECTS, str(objects / "pack" / "pack"), stdin=lines.encode())


def _copy_files(source: Path, target: Path) -> None:
    for name in os.listdir(source):
        shutil.copyfile(source / name, target / name)
