"""Puts Git LFS content in a fresh clone, and sets the clone up to work with it."""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from adapters.concurrency import in_thread
from adapters.files import read_regular_file
from adapters.git.clone import Settings, configure
from adapters.git.lfs import LONGEST_POINTER, LfsStore, Pointer, with_clean_filter
from adapters.git.mirror import Mirror
from adapters.git.runner import Git, join_paths, split_paths

# The clone may be used on a host or in an image that has no git-lfs, where git must still work.
_IF_INSTALLED = "command -v git-lfs >/dev/null && exec git-lfs {} -- %f || cat"
_SETTINGS: Settings = {
    ("filter", "lfs"): {name: _IF_INSTALLED.format(name) for name in ("clean", "smudge")},
    # The clone is its own LFS server, so a push uploads nothing. Collect takes the content.
    ("lfs",): {"url": ".git", "locksverify": "false", "skipdownloaderrors": "true"},
}


async def lfs_files(folder: Path) -> list[str]:
    """Returns the paths that Git LFS manages in a fresh clone.

    A fresh clone's index spells out each path. Git is not run unless the index names a
    .gitattributes file.
    """
    if b".gitattributes" not in read_regular_file(folder / ".git" / "index"):
        return []
    return split_paths(await Git.sealed(folder).run("ls-files", "-z", ":(attr:filter=lfs)"))


def pointers_in(folder: Path, paths: Iterable[str]) -> dict[str, Pointer]:
    """Returns the pointer in each of these files that holds one, by path."""
    found = {
        path: Pointer.parse(read_regular_file(folder / path, LONGEST_POINTER)) for path in paths
    }
    return {path: pointer for path, pointer in found.items() if pointer}


async def fill(
    folder: Path, mirror: Mirror, pointers: Mapping[str, Pointer], spare: Iterable[Pointer]
) -> None:
    """Replaces each pointer with a copy of its content, if the mirror has that.

    `spare` is content that no file has now, but that a merge may need.
    """
    store = LfsStore(folder / ".git" / "lfs")

    def copy() -> list[str]:
        for pointer in filter(mirror.lfs.has, spare):
            store.path_of(pointer).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(mirror.lfs.path_of(pointer), store.path_of(pointer))
        paths = [path for path, pointer in pointers.items() if mirror.lfs.has(pointer)]
        for path in paths:
            shutil.copyfile(mirror.lfs.path_of(pointers[path]), folder / path)
        return paths

    if filled := await in_thread(copy):
        # The index learns the files' new sizes, and the filter fills the clone's own store.
        git = with_clean_filter(Git.sealed(folder), mirror.path, store)
        await git.run("update-index", "-z", "--stdin", stdin=join_paths(filled))
    configure(folder, _SETTINGS)
