"""Removes the objects of a mirror that nothing needs any more."""

import os
import time
from collections.abc import Collection
from pathlib import Path

from adapters.concurrency import in_thread, locked
from adapters.files import remove
from adapters.git.lfs import pointers_between
from adapters.git.mirror import Mirror

_PRUNED_FILE = "pruned"  # in the mirror; its time is that of the last pruning


def is_due(mirror: Mirror, seconds: float) -> bool:
    """Tells whether the mirror was last pruned, or was made, at least that long ago."""
    marker = mirror.path / _PRUNED_FILE
    last = marker if marker.exists() else mirror.path / "config"
    return time.time() - last.stat().st_mtime >= seconds


async def prune(mirror: Mirror, named: Collection[str], grace_seconds: float) -> None:
    """Removes the objects that neither a ref nor one of the named ids reaches.

    Newer objects than `grace_seconds` stay, since a push or a merge may be about to use them.
    """
    cutoff = f"@{int(time.time() - grace_seconds)} +0000"
    async with locked(mirror.path.with_suffix(".lock")):
        tips = await _existing(mirror, named)
        tips += (await mirror.git.line("for-each-ref", "--format=%(objectname)")).split()
        view = await in_thread(_view_with_refs, mirror, set(tips))
        git = mirror.git.given(GIT_DIR=view)
        # A cruft pack remembers the age of each object that is still within its grace.
        options = ("--cruft", f"--cruft-expiration={cutoff}", "--no-write-bitmap-index")
        await git.run("repack", "-d", "-n", "--quiet", *options)
        await git.run("prune", f"--expire={cutoff}")
        if mirror.lfs.exists():
            wanted = await pointers_between(git, tips, [])
            await in_thread(mirror.lfs.remove_all_but, wanted, time.time() - grace_seconds)
        await in_thread(remove, view)
        (mirror.path / _PRUNED_FILE).touch()


async def _existing(mirror: Mirror, ids: Collection[str]) -> list[str]:
    lines = "".join(f"{object_id}\n" for object_id in ids)
    found = await mirror.git.line("cat-file", "--batch-check=%(objectname)", stdin=lines.encode())
    return [line for line in found.splitlines() if " " not in line]  # else it says "missing"


def _view_with_refs(mirror: Mirror, tips: set[str]) -> Path:
    """Returns a repo that shares the mirror's objects, and has a ref for each of the tips."""
    view = mirror.path.with_suffix(".pruning")
    remove(view)
    (view / "refs").mkdir(parents=True)
    for name in ("config", "objects"):
        os.symlink(mirror.path / name, view / name)
    if (mirror.path / "shallow").exists():
        # A copy, because git rewrites this file while it prunes.
        (view / "shallow").write_bytes((mirror.path / "shallow").read_bytes())
    (view / "HEAD").write_text("ref: refs/heads/none\n")
    (view / "packed-refs").write_text("".join(f"{tip} refs/kept/{tip}\n" for tip in sorted(tips)))
    return view
