"""Works on an agent's clone at an outpost: unpacks it, checkpoints it and packs its changes.

Once an agent has been in the clone, these commands run in the agent's own sandbox.

The server keeps its own copy of the clone. The manifest has a fingerprint of every file that the
server's copy has too or never needs, so that only the other files are sent back.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath

from adapters.files import read_json_object, read_regular_file, remove, unlock_tree
from adapters.outpost import protocol, workspace_archive
from adapters.workspace import Workspace
from domain.generated_files import by_product

# Files in the handover folder. The names are fixed, because a running outpost outlives an upgrade.
MANIFEST = "manifest.json"
ARCHIVE_FILE = "parcel"


def unpack_clone(workspace: Workspace, folder: Path, remote: str, credentials: str) -> None:
    """Unpacks the server's archive as the workspace, sets its remote, and writes the manifest."""
    remove(workspace.folder)
    workspace.folder.mkdir(parents=True)
    workspace_archive.unpack(folder / ARCHIVE_FILE, workspace.folder)
    (folder / ARCHIVE_FILE).unlink()
    credentials_file = workspace.home / ".git-credentials"
    credentials_file.write_text(credentials + "\n")
    _git(workspace.clone, "config", "remote.origin.url", remote)
    _git(
        workspace.clone,
        "config",
        "credential.helper",
        f"store --file={shlex.quote(str(credentials_file))}",
    )
    _git(workspace.clone, "update-index", "-q", "--ignore-submodules", "--refresh")
    manifest = _fingerprints(workspace, workspace_archive.walk(workspace.folder, "repo"))
    (folder / MANIFEST).write_text(json.dumps(manifest))


def mark_setup_files(workspace: Workspace, folder: Path, start: str) -> None:
    """Hides the files that the set-up wrote from `git add`, and adds them to the manifest.

    Such a file is then sent back only if it changes.
    """
    clone = workspace.clone
    changed = _git(clone, "ls-files", "-z", "-m")
    new = _git(clone, "ls-files", "-z", "-o", "--exclude-standard")
    _git(clone, "update-index", "--assume-unchanged", "-z", "--stdin", stdin=changed)
    workspace.hide_from_git(new)
    written: list[str] = []
    for path in (*changed, *new):
        written += workspace_archive.walk(workspace.folder, f"repo/{path.rstrip('/')}")
    manifest = read_json_object(folder / MANIFEST) | _fingerprints(workspace, written)
    (folder / MANIFEST).write_text(json.dumps(manifest))


def pack_changes(workspace: Workspace, folder: Path, start: str) -> None:
    """Packs everything that differs from the server's copy, except what git ignores."""
    root = workspace.folder
    manifest = read_json_object(folder / MANIFEST)
    unlock_tree(workspace.clone)
    # What the agent has staged or committed is its work, even if the set-up wrote it.
    try:
        staged = _git(workspace.clone, "diff-index", "--cached", "--name-only", "-z", start)
    except OSError:
        staged = []
    manifest |= {f"repo/{path}": "stale" for path in staged}

    wanted = set(workspace_archive.walk(root, "repo/.git"))
    name_only: set[str] = set()
    for top in ("repo", *_worktrees(workspace)):
        work, by_products = _classify_files(root / top)
        wanted |= {f"{top}/{path}" for path in work}
        for path in by_products:
            # A folder is represented by one empty file inside it.
            name_only.add(f"{top}/{path}.hollow" if path.endswith("/") else f"{top}/{path}")
    wanted |= set(_link_worktrees_relatively(workspace))

    now = _fingerprints(workspace, {*wanted, *manifest})
    gone = [path for path, before in manifest.items() if before and now[path] is None]
    gone.sort(reverse=True)
    changed = sorted(path for path in now if now[path] and now[path] != manifest.get(path))
    workspace_archive.pack(
        folder / ARCHIVE_FILE, root, changed, gone, sorted(name_only - manifest.keys())
    )


def checkpoint(workspace: Workspace, folder: Path, ref: str) -> None:
    """Pushes the work in progress to `ref`, as one commit.

    The commit's first parent has the files as they are now. Its other parents are the stash and the
    side branches. A separate index and object folder are used, so the agent notices nothing.
    """
    git_folder = workspace.clone / ".git"
    scratch = folder / "checkpoint"
    remove(scratch)
    (scratch / "info").mkdir(parents=True)
    (scratch / "info" / "alternates").write_bytes(os.fsencode(git_folder / "objects"))
    shutil.copy2(git_folder / "index", scratch / "index")
    separate = {"GIT_INDEX_FILE": str(scratch / "index"), "GIT_OBJECT_DIRECTORY": str(scratch)}
    git = partial(_git, workspace.clone, HOME=str(workspace.home), **separate)

    def commit(tree: str, *parents: str) -> str:
        options = [f"-p{parent}" for parent in parents]
        return git("commit-tree", "--no-gpg-sign", "-mWork in progress", *options, tree)[0].strip()

    folders = _folders_of(git("ls-files", "-z"))
    new = git("ls-files", "-z", "--others", "--exclude-standard")
    work = git("ls-files", "-z", "-m")
    work += [path for path in new if not path.endswith("/") and not by_product(path, folders)]
    git("update-index", "--add", "--remove", "--replace", "-z", "--stdin", stdin=work)
    tree = git("write-tree")[0].strip()
    head, head_tree = git("rev-parse", "HEAD", "HEAD^{tree}")[0].split()
    unmerged = git(
        "for-each-ref", "--no-merged=HEAD", "--format=%(objectname)", "refs/heads", "refs/stash"
    )
    first_parent = head if tree == head_tree else commit(tree, head)
    saved = commit(tree, first_parent, *"".join(unmerged).split())
    git("push", "--quiet", "--no-verify", "--no-follow-tags", "origin", f"+{saved}:{ref}")
    remove(scratch)


def _classify_files(worktree: Path) -> tuple[set[str], set[str]]:
    """Returns the paths that may be the agent's work, and those that are by-products.

    A repo inside the repo is taken whole.
    """
    try:
        tracked = set(_git(worktree, "ls-files", "-z", "--cached"))
        untracked = _git(
            worktree, "ls-files", "-z", "--others", "--exclude-per-directory=.gitignore"
        )
        listed = [*tracked, *untracked]
    except OSError:
        tracked = set()
        listed = os.listdir(worktree)
    folders = _folders_of(tracked)
    work = set()
    by_products = set()
    for entry in listed:
        for path in workspace_archive.walk(worktree, entry.rstrip("/")):
            always_sent = path in tracked or ".git" in path.split("/")
            if not always_sent and (unwanted := by_product(path, folders)):
                by_products.add(unwanted)
            else:
                work.add(path)
    return work, by_products


def _folders_of(paths: Iterable[str]) -> set[str]:
    """Returns every folder above the paths, each with a trailing slash."""
    return {f"{folder}/" for path in paths for folder in PurePosixPath(path).parents}


def _linked_worktrees(workspace: Workspace) -> Iterator[tuple[Path, Path]]:
    """Yields the `gitdir` file and the folder of each linked worktree inside the workspace."""
    for pointer in workspace.clone.glob(".git/worktrees/*/gitdir"):
        folder = (pointer.parent / os.fsdecode(read_regular_file(pointer)).strip()).resolve().parent
        if workspace.folder in folder.parents and folder.is_dir():
            yield pointer, folder


def _worktrees(workspace: Workspace) -> list[str]:
    return [str(folder.relative_to(workspace.folder)) for _, folder in _linked_worktrees(workspace)]


def _link_worktrees_relatively(workspace: Workspace) -> Iterator[str]:
    """Rewrites each worktree's `gitdir` file as a relative path, and yields the file's path.

    The worktrees can then be found in the server's copy too.
    """
    for pointer, folder in list(_linked_worktrees(workspace)):
        pointer.write_bytes(os.fsencode(os.path.relpath(folder / ".git", pointer.parent)))
        yield str(pointer.relative_to(workspace.folder))


def _fingerprints(workspace: Workspace, paths: Iterable[str]) -> dict[str, str | None]:
    return {path: _fingerprint(workspace.folder / path) for path in paths}


def _fingerprint(path: Path) -> str | None:
    """Returns a value that changes when the file does. None if it is gone or behind a symlink."""
    if not os.path.lexists(path) or path.parent.resolve() != path.parent:
        return None
    details = path.lstat()
    if path.is_dir() and not path.is_symlink():
        return "folder"
    return f"{details.st_size}/{details.st_ctime_ns}"


def _git(folder: Path, *arguments: str, stdin: Iterable[str] = (), **variables: str) -> list[str]:
    """Runs git with a minimal environment, and returns its output split at NUL bytes."""
    environment = {
        "PATH": os.environ.get("PATH", os.defpath),
        "GIT_CEILING_DIRECTORIES": str(folder.parent),
    }
    paths = b"".join(os.fsencode(path) + b"\0" for path in stdin)
    argv = ["git", "-c", "core.fsmonitor=false", "-c", "core.splitIndex=false", *arguments]
    result = subprocess.run(
        argv, cwd=folder, env=environment | variables, input=paths, capture_output=True
    )
    if result.returncode:
        raise OSError(f"git {arguments[0]} failed: {os.fsdecode(result.stderr).strip()}")
    return [os.fsdecode(path) for path in result.stdout.split(b"\0") if path]


def main(name: str, folder: str, start: str) -> None:
    """Runs the named clone command on the workspace that contains HOME."""
    commands = {
        protocol.MARK_SETUP_FILES: mark_setup_files,
        protocol.PACK_CHANGES: pack_changes,
        protocol.PUSH_CHECKPOINT: checkpoint,
    }
    workspace = Workspace(Path(os.environ["HOME"]).parent)
    try:
        commands[name](workspace, Path(folder), start)
    except OSError as error:
        sys.exit(str(error))
