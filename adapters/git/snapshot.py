"""Turns a workspace's files into a git tree.

Git runs with the mirror's settings, and never with the workspace's, which the agent could write.
"""

import os
import shutil
import stat
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath

from adapters import disk
from adapters.concurrency import in_thread
from adapters.files import remove
from adapters.git import lfs
from adapters.git.history import GITLINK
from adapters.git.mirror import Mirror
from adapters.git.runner import Git, GitError, join_paths, split_paths
from adapters.git.submodules import declared_paths
from domain.generated_files import by_product


@dataclass
class Snapshot:
    """The tree that was made from a workspace, and what could not go into it as it was."""

    tree: str = ""
    conflicted: list[str] = field(default_factory=list)
    left_out: set[str] = field(default_factory=set)
    # Repos inside the repo, which were taken as plain files.
    flattened: list[str] = field(default_factory=list)
    edited_submodules: list[str] = field(default_factory=list)
    # Whether the index had a submodule that .gitmodules does not declare.
    dropped_gitlink: bool = False


@dataclass(frozen=True)
class Files:
    """The paths in a workspace, by their status in git's index."""

    tracked: dict[str, str]  # each path's mode
    conflicted: set[str]
    changed: list[str]
    untracked: list[str]
    unwatched: dict[str, str]  # the tag of each assume-unchanged or skip-worktree path

    @cached_property
    def folders(self) -> set[str]:
        """The folders that hold a tracked file at any depth, each with a trailing slash."""
        innermost = {path.rpartition("/")[0] for path in self.tracked}
        return {
            f"{folder}/" for path in innermost for folder in (path, *PurePosixPath(path).parents)
        }


def workspace_git(mirror: Mirror, workspace: Path, scratch: Path) -> Git:
    """Returns a git runner that reads the workspace's objects and the mirror's.

    The runner writes only below `scratch`.
    """
    remove(scratch)
    (scratch / "objects" / "info").mkdir(parents=True)
    stores = [mirror.path / "objects"]
    workspace_objects = workspace / ".git" / "objects"
    if (
        workspace_objects.is_dir()
        and workspace_objects.resolve() == workspace.resolve() / ".git" / "objects"
    ):
        remove(workspace_objects / "info")  # alternates could name any repo on the machine
        stores.append(workspace_objects)
    (scratch / "objects" / "info" / "alternates").write_bytes(b"\n".join(map(os.fsencode, stores)))
    variables = {"GIT_OBJECT_DIRECTORY": scratch / "objects", "GIT_INDEX_FILE": scratch / "index"}
    # Scratch objects need no flushing: they are flushed when they enter the mirror.
    git = Git.sealed(workspace).configured({"core.fsync": "none"})
    git = git.given(GIT_DIR=mirror.path, GIT_WORK_TREE=workspace, **variables)
    return lfs.with_clean_filter(git, mirror.path, lfs_store_of(git)) if lfs.is_installed() else git


def lfs_store_of(git: Git) -> lfs.LfsStore:
    """Returns the store in which a workspace's runner puts the content of Git LFS files."""
    return lfs.LfsStore(Path(git.environment["GIT_OBJECT_DIRECTORY"]).with_name("lfs"))


async def list_files(git: Git) -> Files:
    """Lists the workspace's files with `git ls-files`.

    `git status` and `git add` would run git inside a submodule, under that submodule's settings.
    """
    options = ("-z", "-v", "--stage", "--modified", "--others", "--exclude-standard")
    return await in_thread(_read_listing, await git.run("ls-files", *options))


def _read_listing(output: bytes) -> Files:
    files = Files(tracked={}, conflicted=set(), changed=[], untracked=[], unwatched={})
    for entry in split_paths(output):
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
    """Returns a string that changes when the file's size or modification time does."""
    try:
        details = path.lstat()
    except OSError:
        return "gone"
    return f"{details.st_size}/{details.st_mtime_ns}"


async def take(
    git: Git, head: str, not_work: Mapping[str, str], private: Collection[str]
) -> Snapshot:
    """Writes the workspace's files as a tree, leaving out what is not the agent's work.

    `not_work` has the fingerprints of the files that set-up wrote. `private` paths are never taken.
    """
    workspace = git.folder
    snapshot = Snapshot()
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

    gitlinks = [
        path
        for path, mode in files.tracked.items()
        if mode == GITLINK and _is_repo(workspace, path)
    ]
    undeclared = [path for path in gitlinks if path not in declared_paths(workspace)]
    if undeclared:
        await _remove_from_index(git, undeclared)
        snapshot.dropped_gitlink = True
        files = await list_files(git)
    # Git lists a nested repo as one untracked folder, until the repo's `.git` is gone.
    while nested := [path for path in files.untracked if path.endswith("/") and is_work(path)]:
        for path in nested:
            remove(workspace / path / ".git")
        snapshot.flattened += nested
        files = await list_files(git)
    snapshot.edited_submodules = [
        path
        for path in gitlinks
        if path not in undeclared and await _submodule_is_edited(git, path)
    ]

    gone, present = await in_thread(_gone_and_present, workspace, files, is_work)
    if gone:
        await _remove_from_index(git, gone)
    if present:
        await in_thread(_make_readable, workspace, present)
        await git.run(
            "update-index", "-z", "--add", "--replace", "--stdin", stdin=join_paths(present)
        )
    snapshot.conflicted = sorted(files.conflicted)
    snapshot.tree = await git.line("write-tree")
    return snapshot


def _gone_and_present(
    workspace: Path, files: Files, is_work: Callable[[str], bool]
) -> tuple[list[str], list[str]]:
    """Returns the paths of the agent's work that leave the index, and those that enter it."""
    changed = [path for path in dict.fromkeys(files.changed) if is_work(path)]
    gone = {path for path in changed if not _is_trackable(workspace, path, files.tracked[path])}
    present = [path for path in changed if path not in gone]
    return sorted(gone), present + [path for path in files.untracked if is_work(path)]


async def list_with_index(git: Git, head: str) -> Files:
    """Lists the workspace's files by a copy of the agent's index.

    That index knows what was staged, and which files need not be read again. If it is missing or
    broken, an index is built from `head`.
    """
    own_index = Path(git.environment["GIT_INDEX_FILE"])
    agent_index = git.folder / ".git" / "index"
    if agent_index.is_file() and agent_index.resolve() == git.folder.resolve() / ".git" / "index":
        shutil.copy2(agent_index, own_index)
        try:
            return await _list_including_hidden(git)
        except GitError as error:
            disk.raise_if_full(error)
            own_index.unlink()
    await git.run("read-tree", head)
    return await list_files(git)


async def _list_including_hidden(git: Git) -> Files:
    """Lists the files, after clearing the index's flags that hide changes from git."""
    files = await list_files(git)
    # A file that a sparse checkout leaves out has not been deleted, so it keeps its flag.
    hidden = [
        path
        for path, tag in files.unwatched.items()
        if tag == "h" or os.path.lexists(git.folder / path)
    ]
    if not hidden:
        return files
    for flag in ("--no-assume-unchanged", "--no-skip-worktree"):
        await git.run("update-index", flag, "-z", "--stdin", stdin=join_paths(hidden))
    return await list_files(git)


async def _remove_from_index(git: Git, paths: list[str]) -> None:
    await git.run("update-index", "-z", "--force-remove", "--stdin", stdin=join_paths(paths))


async def _submodule_is_edited(git: Git, path: str) -> bool:
    """Returns whether a submodule has uncommitted work, or an index that cannot be read."""
    folder = git.folder / path
    index = folder / ".git" / "index"
    if not index.is_file():
        return False
    inner = Git(folder, git.environment).given(GIT_WORK_TREE=folder, GIT_INDEX_FILE=index)
    try:
        files = await list_files(inner)
    except GitError:
        return True
    return bool(files.changed) or any(not by_product(name, ()) for name in files.untracked)


def _make_readable(workspace: Path, paths: list[str]) -> None:
    for name in paths:
        path = workspace / name
        mode = path.lstat().st_mode
        if not mode & stat.S_IRUSR:
            path.chmod(mode | stat.S_IRUSR)


def _is_repo(workspace: Path, path: str) -> bool:
    return _is_trackable(workspace, path, GITLINK) and (workspace / path / ".git").exists()


def _is_trackable(workspace: Path, path: str, mode: str) -> bool:
    """Returns False if the path is gone, is behind a link, or is something git cannot hold."""
    full = workspace.resolve() / path
    if os.path.realpath(full.parent) != str(full.parent):
        return False
    return os.path.islink(full) or os.path.isfile(full) or (mode == GITLINK and os.path.isdir(full))
