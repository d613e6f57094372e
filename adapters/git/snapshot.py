"""Turns a workspace's files into a tree, with the mirror's git settings and none of the workspace's."""

import os
import shutil
import stat
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath

from adapters.concurrency import in_thread
from adapters.files import remove
from adapters.git.history import GITLINK
from adapters.git.mirror import Mirror
from adapters.git.runner import Git, GitError, join_paths, split_paths
from adapters.git.submodules import declared_paths
from domain.generated_files import by_product


@dataclass
class Snapshot:
    tree: str = ""
    conflicted: list[str] = field(default_factory=list)
    left_out: set[str] = field(default_factory=set)
    flattened: list[str] = field(
        default_factory=list
    )  # repos inside the repo, taken as plain files
    edited_submodules: list[str] = field(default_factory=list)
    dropped_gitlink: bool = False


@dataclass(frozen=True)
class Files:
    tracked: dict[str, str]  # each one's mode
    conflicted: set[str]
    changed: list[str]
    untracked: list[str]
    unwatched: dict[str, str]  # marked so that git does not look for changes

    @cached_property
    def folders(self) -> set[str]:
        innermost = {path.rpartition("/")[0] for path in self.tracked}
        return {
            f"{folder}/" for path in innermost for folder in (path, *PurePosixPath(path).parents)
        }


def view(mirror: Mirror, workspace: Path, scratch: Path) -> Git:
    """Git that reads the workspace's objects and the mirror's, and writes only below `scratch`."""
    remove(scratch)
    (scratch / "objects" / "info").mkdir(parents=True)
    stores = [mirror.path / "objects"]
    own = workspace / ".git" / "objects"
    if own.is_dir() and own.resolve() == workspace.resolve() / ".git" / "objects":
        remove(own / "info")  # alternates could name any repo on the machine
        stores.append(own)
    (scratch / "objects" / "info" / "alternates").write_bytes(b"\n".join(map(os.fsencode, stores)))
    variables = {"GIT_OBJECT_DIRECTORY": scratch / "objects", "GIT_INDEX_FILE": scratch / "index"}
    # Scratch objects need no flushing: they are flushed when they enter the mirror.
    unflushed = {
        "GIT_CONFIG_COUNT": "1",
        "GIT_CONFIG_KEY_0": "core.fsync",
        "GIT_CONFIG_VALUE_0": "none",
    }
    return Git.sealed(workspace).given(
        GIT_DIR=mirror.path, GIT_WORK_TREE=workspace, **variables, **unflushed
    )


async def list_files(git: Git) -> Files:
    """`git status` and `git add` would run git inside a submodule, under that submodule's settings."""
    options = ("-z", "-v", "--stage", "--modified", "--others", "--exclude-standard")
    files = Files({}, set(), [], [], {})
    for entry in split_paths(await git.run("ls-files", *options)):
        if entry.startswith("? "):
            files.untracked.append(entry[2:])
            continue
        details, path = entry.split("\t", 1)
        tag, mode, _, stage = details.split()
        files.tracked[path] = mode
        if stage != "0":
            files.conflicted.add(path)
        if stage != "0" or tag == "C":
            files.changed.append(path)
        if tag in "hsS":
            files.unwatched[path] = tag
    return files


def fingerprint(path: Path) -> str:
    try:
        details = path.lstat()
    except OSError:
        return "gone"
    return f"{details.st_size}/{details.st_mtime_ns}"


async def take(
    git: Git, head: str, not_work: Mapping[str, str], private: Collection[str]
) -> Snapshot:
    """`not_work` has the fingerprints of what the set-up wrote. `private` paths are never taken."""
    workspace, snapshot = git.folder, Snapshot()
    files = await list_with_index(git, head)

    def is_work(path: str) -> bool:
        if any(path == name or path.startswith(f"{name}/") for name in private):
            return False
        if path in not_work and not_work[path] == fingerprint(workspace / path):
            return False
        if path not in files.tracked and (unwanted := by_product(path, files.folders)):
            snapshot.left_out.add(unwanted)
            return False
        return True

    links = [
        path
        for path, mode in files.tracked.items()
        if mode == GITLINK and _is_repo(workspace, path)
    ]
    strays = [path for path in links if path not in declared_paths(workspace)]
    if strays:
        await git.run("update-index", "-z", "--force-remove", "--stdin", stdin=join_paths(strays))
        snapshot.dropped_gitlink, files = True, await list_files(git)
    while nested := [path for path in files.untracked if path.endswith("/") and is_work(path)]:
        for path in nested:
            remove(workspace / path / ".git")
        snapshot.flattened += nested
        files = await list_files(git)
    snapshot.edited_submodules = [
        path for path in links if path not in strays and await _edited(git, path)
    ]

    changed = [path for path in dict.fromkeys(files.changed) if is_work(path)]
    gone = {path for path in changed if not _is_entry(workspace, path, files.tracked[path])}
    if gone:
        await git.run(
            "update-index", "-z", "--force-remove", "--stdin", stdin=join_paths(sorted(gone))
        )
    if present := [path for path in changed if path not in gone] + [
        *filter(is_work, files.untracked)
    ]:
        await in_thread(_make_readable, workspace, present)
        await git.run(
            "update-index", "-z", "--add", "--replace", "--stdin", stdin=join_paths(present)
        )
    snapshot.conflicted, snapshot.tree = sorted(files.conflicted), await git.line("write-tree")
    return snapshot


async def list_with_index(git: Git, head: str) -> Files:
    """The agent's index knows what was staged, and what need not be read again. A broken one is rebuilt."""
    ours, theirs = Path(git.environment["GIT_INDEX_FILE"]), git.folder / ".git" / "index"
    if theirs.is_file() and theirs.resolve() == git.folder.resolve() / ".git" / "index":
        shutil.copy2(theirs, ours)
        try:
            files = await list_files(git)
            # A file that a sparse checkout leaves out has not been deleted.
            hidden = [
                path
                for path, tag in files.unwatched.items()
                if tag == "h" or os.path.lexists(git.folder / path)
            ]
            for flag in ("--no-assume-unchanged", "--no-skip-worktree") if hidden else ():
                await git.run("update-index", flag, "-z", "--stdin", stdin=join_paths(hidden))
            return await list_files(git) if hidden else files
        except GitError:
            ours.unlink()
    await git.run("read-tree", head)
    return await list_files(git)


async def _edited(git: Git, path: str) -> bool:
    folder = git.folder / path
    inner = Git(folder, git.environment).given(
        GIT_WORK_TREE=folder, GIT_INDEX_FILE=folder / ".git" / "index"
    )
    if not (folder / ".git" / "index").is_file():
        return False
    try:
        files = await list_files(inner)
    except GitError:
        return True
    return bool(files.changed) or any(not by_product(name, ()) for name in files.untracked)


def _make_readable(workspace: Path, paths: list[str]) -> None:
    for path in (workspace / name for name in paths):
        if not (mode := path.lstat().st_mode) & stat.S_IRUSR:
            path.chmod(mode | stat.S_IRUSR)


def _is_repo(workspace: Path, path: str) -> bool:
    return _is_entry(workspace, path, GITLINK) and (workspace / path / ".git").exists()


def _is_entry(workspace: Path, path: str, mode: str) -> bool:
    """False if the path is gone, is behind a link, or has become something that git cannot hold."""
    full = workspace.resolve() / path
    if os.path.realpath(full.parent) != str(full.parent):
        return False
    return os.path.islink(full) or os.path.isfile(full) or (mode == GITLINK and os.path.isdir(full))
