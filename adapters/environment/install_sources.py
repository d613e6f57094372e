"""Finds which of a clone's own files went into an install, and whether another clone has the same.

An install can copy or build the project's own code, as `pip install .` and npm's `prepare` do. Its
snapshot is wrong for a commit that changes that code: the checks would run the old version.

A file counts as read once its access time is later than its modification time. A file system that
is mounted with `noatime` never says so, and there only the files that were copied are found.
"""

import contextlib
import os
import posixpath
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from adapters.environment.installed_files import Additions, Listing, digest_of, is_file_digest
from adapters.outpost.workspace_archive import walk

# What a snapshot takes for granted about a clone. A key is a path, and its value is that path's
# digest. Or a key is a pattern such as `repo/src//*.ts`, and its value names the files that match.
Assumptions = Mapping[str, str]

_PATTERN_MARK = "//*"  # no path has two slashes in a row


def start_watching(root: Path, before: Listing) -> None:
    """Makes every file of the clone count as unread."""
    for path in _clone_files(before):
        if _was_read(root / path):
            os.utime(root / path, ns=(0, (root / path).stat().st_mtime_ns))
    # Git reads every file that is from the same second as its index. Many build tools call
    # `git status` for a version number, and would seem to depend on the whole clone.
    index = root / "repo" / ".git" / "index"
    if index.exists():
        next_second = int(index.stat().st_mtime) + 1.02
        time.sleep(min(max(next_second - time.time(), 0), 1.02))
        os.utime(index)


def files_read(root: Path, before: Listing) -> set[str]:
    """Returns the clone's files that have been read since `start_watching`."""
    return {path for path in _clone_files(before) if _was_read(root / path)}


def assumptions(
    root: Path, before: Listing, additions: Additions, read: Iterable[str], inputs: Iterable[str]
) -> Assumptions:
    """Returns what must be true of a clone for the install to leave the same files there.

    `inputs` are the manifests and lock files, which the snapshot's key covers already.
    """
    sources = {*read, *_files_copied(root, before, additions)}
    sources -= {f"repo/{path}" for path in inputs}
    # A commit can bring its own version of what the install writes, such as `node_modules`.
    written = {path for path in additions.paths if path.startswith("repo/")}
    assumed = {path: before.get(path, "") for path in sources | written}

    # A build that reads one file of a folder would also read a new file with the same extension.
    alike: dict[str, list[str]] = {
        _pattern_of(path): [] for path in sources if posixpath.splitext(path)[1]
    }
    for path in _clone_files(before):
        if _pattern_of(path) in alike:
            alike[_pattern_of(path)].append(posixpath.basename(path))
    return assumed | {pattern: _joined(names) for pattern, names in alike.items()}


def differences(root: Path, assumed: Assumptions) -> dict[str, str]:
    """Returns each assumption that is false of this workspace, with what is there instead."""
    found = {key: _look_up(root, key) for key in assumed}
    return {key: value for key, value in found.items() if value != assumed[key]}


def describe(key: str) -> str:
    """Returns an assumption's path or pattern as the user would write it."""
    return key.replace(_PATTERN_MARK, "/*").removeprefix("repo/")


def _look_up(root: Path, key: str) -> str:
    folder, is_pattern, _ = key.partition(_PATTERN_MARK)
    with contextlib.suppress(OSError):  # a commit can have anything in a folder's place
        if not is_pattern:
            return digest_of(root / key)
        with os.scandir(root / folder) as entries:
            names = [entry.name for entry in entries if entry.is_file(follow_symlinks=False)]
        return _joined(name for name in names if _pattern_of(f"{folder}/{name}") == key)
    return ""


def _files_copied(root: Path, before: Listing, additions: Additions) -> set[str]:
    """Returns the clone's files that have a copy of the same name among the additions."""
    originals: dict[tuple[str, int], list[str]] = {}
    for path in _clone_files(before):
        if size := _size(root / path):
            originals.setdefault((posixpath.basename(path), size), []).append(path)
    names = {name for name, _ in originals}
    copied: set[str] = set()
    for copy in (path for top in additions.paths for path in walk(root, top)):
        name = posixpath.basename(copy)
        if name in names and (paths := originals.get((name, _size(root / copy)))):
            content = digest_of(root / copy).partition(" ")[2]  # a copy can have another mode
            copied.update(path for path in paths if before[path].partition(" ")[2] == content)
    return copied


def _clone_files(listing: Listing) -> list[str]:
    files = (path for path, digest in listing.items() if is_file_digest(digest))
    return [path for path in files if path.startswith("repo/")]


def _was_read(path: Path) -> bool:
    try:
        details = path.lstat()
    except OSError:  # the install has moved or removed it
        return True
    return details.st_atime_ns > details.st_mtime_ns


def _size(path: Path) -> int:
    try:
        return path.lstat().st_size
    except OSError:
        return 0


def _pattern_of(path: str) -> str:
    return f"{posixpath.dirname(path)}{_PATTERN_MARK}{posixpath.splitext(path)[1]}"


def _joined(names: Iterable[str]) -> str:
    return "/".join(sorted(names))
