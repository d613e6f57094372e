"""Packs the refs and objects that deliveries leave in an origin on this machine.

Each delivery adds a file for its branch, and a few more for its objects. Every later listing and
push reads all of those files, and git's own `gc --auto` waits for about 2,000 deliveries. This does
only the part of `gc` that discards nothing.
"""

import contextlib
import os
from pathlib import Path

from adapters.git.runner import Git, GitError
from adapters.locks import try_lock

_MOST_LOOSE_BRANCHES = 64
_LOCK_FILE = "packing-origin"  # in the mirror
# The loose files are removed afterwards, so their replacements must be on disk first.
_FLUSHING = {"core.fsync": "objects,derived-metadata,reference"}


async def pack_if_due(origin: Path, mirror: Path) -> None:
    """Packs the origin once many of its branches are loose, unless that is already under way."""
    git_folder = origin / ".git" if (origin / ".git").is_dir() else origin
    loose_branches = sum(len(files) for _, _, files in os.walk(git_folder / "refs" / "heads"))
    if loose_branches <= _MOST_LOOSE_BRANCHES:
        return
    # Only speed depends on packing, so no error may fail a delivery.
    with contextlib.suppress(GitError, OSError), contextlib.ExitStack() as closing:
        lock = try_lock(mirror / _LOCK_FILE)
        if lock is None:
            return
        closing.callback(os.close, lock)
        git = Git.sealed(git_folder).given(GIT_DIR=git_folder).configured(_FLUSHING)
        if await _allows_packing(git):
            await git.run("pack-refs", "--all")
            await git.run("repack", "-d", "-l", "--quiet", "--no-write-bitmap-index")


async def _allows_packing(git: Git) -> bool:
    """Tells whether the repo's own config lets git pack it after a push."""
    for key in ("gc.auto", "gc.packRefs", "receive.autogc", "maintenance.auto"):
        value = await git.line("config", "--local", "--includes", "--default=true", key)
        if value.lower() in ("0", "false", "no", "off", "notbare"):
            return False
    return True
