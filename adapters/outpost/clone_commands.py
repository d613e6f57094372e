"""What is done to a clone where it lies. Once an agent has been there, this runs in the agent's own confinement.

The manifest has the fingerprint of every file that the server's twin of the clone has too, or need never see.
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

from adapters.files import read_plain, read_record, remove, unlock_tree
from adapters.outpost import workspace_archive
from adapters.workspace import Workspace
from domain.generated_files import as_pattern, by_product

MANIFEST, PARCEL = "manifest.json", "parcel"


def arrive(workspace: Workspace, folder: Path, remote: str, credentials: str) -> None:
    remove(workspace.folder)
    workspace.folder.mkdir(parents=True)
    workspace_archive.unpack(folder / PARCEL, workspace.folder)
    (folder / PARCEL).unlink()
    stored = workspace.home / ".git-credentials"
    stored.write_text(credentials + "\n")
    _git(workspace.clone, "config", "remote.origin.url", remote)
    _git(workspace.clone, "config", "credential.helper", f"store --file={shlex.quote(str(stored))}")
    _git(workspace.clone, "update-index", "-q", "--ignore-submodules", "--refresh")
    (folder / MANIFEST).write_text(
        json.dumps(_fingerprints(workspace, workspace_archive.walk(workspace.folder, "repo")))
    )


def mark(workspace: Workspace, folder: Path, start: str) -> None:
    """What the set-up wrote is hidden from `git add`, and is not sent back unless it changes."""
    clone = workspace.clone
    changed, new = (
        _git(clone, "ls-files", "-z", "-m"),
        _git(clone, "ls-files", "-z", "-o", "--exclude-standard"),
    )
    _git(clone, "update-index", "--assume-unchanged", "-z", "--stdin", stdin=changed)
    with (clone / ".git" / "info" / "exclude").open("ab") as file:
        file.write(
            os.fsencode("".join(f"{as_pattern(path)}\n" for path in new if "\n" not in path))
        )
    written = (
        one
        for path in (*changed, *new)
        for one in workspace_archive.walk(workspace.folder, f"repo/{path.rstrip('/')}")
    )
    (folder / MANIFEST).write_text(
        json.dumps(read_record(folder / MANIFEST) | _fingerprints(workspace, written))
    )


def leave(workspace: Workspace, folder: Path, start: str) -> None:
    """Packs all that differs from the twin, but for what git ignores."""
    root, manifest = workspace.folder, read_record(folder / MANIFEST)
    unlock_tree(workspace.clone)
    try:  # what the agent has staged or committed is its work, even if the set-up wrote it
        staged = _git(workspace.clone, "diff-index", "--cached", "--name-only", "-z", start)
    except OSError:
        staged = []
    manifest |= {f"repo/{path}": "stale" for path in staged}
    wanted, hollow = set(workspace_archive.walk(root, "repo/.git")), set[str]()
    for top, paths, left_out in [_files(root, top) for top in ("repo", *_worktrees(workspace))]:
        wanted |= {f"{top}/{path}" for path in paths}
        hollow |= {
            f"{top}/{path}.hollow" if path.endswith("/") else f"{top}/{path}" for path in left_out
        }
    wanted |= set(_link_worktrees_relatively(workspace))
    now = _fingerprints(workspace, {*wanted, *manifest})
    gone = sorted(
        (path for path, was in manifest.items() if now[path] is None and was), reverse=True
    )
    changed = sorted(path for path in now if now[path] and now[path] != manifest.get(path))
    workspace_archive.pack(folder / PARCEL, root, changed, gone, sorted(hollow - manifest.keys()))


def checkpoint(workspace: Workspace, folder: Path, ref: str) -> None:
    """Pushes a commit whose first parent has the files as they are, and whose others are the stash and side branches.

    It has its own index and objects, so the agent notices nothing.
    """
    own, scratch = workspace.clone / ".git", folder / "checkpoint"
    remove(scratch)
    (scratch / "info").mkdir(parents=True)
    (scratch / "info" / "alternates").write_bytes(os.fsencode(own / "objects"))
    shutil.copy2(own / "index", scratch / "index")
    apart = {"GIT_INDEX_FILE": str(scratch / "index"), "GIT_OBJECT_DIRECTORY": str(scratch)}
    git = partial(_git, workspace.clone, HOME=str(workspace.home), **apart)

    def commit(tree: str, *parents: str) -> str:
        return git(
            "commit-tree",
            "--no-gpg-sign",
            "-mWork in progress",
            *(f"-p{one}" for one in parents),
            tree,
        )[0].strip()

    folders = {
        f"{folder}/" for path in git("ls-files", "-z") for folder in PurePosixPath(path).parents
    }
    new = git("ls-files", "-z", "--others", "--exclude-standard")
    work = [
        *git("ls-files", "-z", "-m"),
        *(path for path in new if path[-1] != "/" and not by_product(path, folders)),
    ]
    git("update-index", "--add", "--remove", "--replace", "-z", "--stdin", stdin=work)
    tree, (head, committed) = (
        git("write-tree")[0].strip(),
        git("rev-parse", "HEAD", "HEAD^{tree}")[0].split(),
    )
    aside = git(
        "for-each-ref", "--no-merged=HEAD", "--format=%(objectname)", "refs/heads", "refs/stash"
    )
    saved = commit(tree, head if tree == committed else commit(tree, head), *"".join(aside).split())
    git("push", "--quiet", "--no-verify", "--no-follow-tags", "origin", f"+{saved}:{ref}")
    remove(scratch)


def _files(root: Path, top: str) -> tuple[str, set[str], set[str]]:
    """What may be work, and the by-products. A repo inside the repo is taken whole."""
    try:
        tracked = set(_git(root / top, "ls-files", "-z", "--cached"))
        listed = [
            *tracked,
            *_git(root / top, "ls-files", "-z", "--others", "--exclude-per-directory=.gitignore"),
        ]
    except OSError:
        tracked, listed = set(), os.listdir(root / top)
    folders = {f"{folder}/" for path in tracked for folder in PurePosixPath(path).parents}
    paths, left_out = set(), set()
    for path in (
        one for entry in listed for one in workspace_archive.walk(root / top, entry.rstrip("/"))
    ):
        if (
            path not in tracked
            and ".git" not in path.split("/")
            and (unwanted := by_product(path, folders))
        ):
            left_out.add(unwanted)
        else:
            paths.add(path)
    return top, paths, left_out


def _linked(workspace: Workspace) -> Iterator[tuple[Path, Path]]:
    """Each linked worktree in the agent's own folder, and the file that names it."""
    for pointer in workspace.clone.glob(".git/worktrees/*/gitdir"):
        folder = (pointer.parent / os.fsdecode(read_plain(pointer)).strip()).resolve().parent
        if workspace.folder in folder.parents and folder.is_dir():
            yield pointer, folder


def _worktrees(workspace: Workspace) -> list[str]:
    return [str(folder.relative_to(workspace.folder)) for _, folder in _linked(workspace)]


def _link_worktrees_relatively(workspace: Workspace) -> Iterator[str]:
    """So that they are found in the twin too."""
    for pointer, folder in list(_linked(workspace)):
        pointer.write_bytes(os.fsencode(os.path.relpath(folder / ".git", pointer.parent)))
        yield str(pointer.relative_to(workspace.folder))


def _fingerprints(workspace: Workspace, paths: Iterable[str]) -> dict[str, str | None]:
    """None for a path that is gone, or now lies behind a link."""

    def of(path: Path) -> str | None:
        if not os.path.lexists(path) or path.parent.resolve() != path.parent:
            return None
        details = path.lstat()
        return (
            "folder"
            if path.is_dir() and not path.is_symlink()
            else f"{details.st_size}/{details.st_ctime_ns}"
        )

    return {path: of(workspace.folder / path) for path in paths}


def _git(folder: Path, *arguments: str, stdin: Iterable[str] = (), **variables: str) -> list[str]:
    sealed = {
        "PATH": os.environ.get("PATH", os.defpath),
        "GIT_CEILING_DIRECTORIES": str(folder.parent),
    }
    given = b"".join(os.fsencode(path) + b"\0" for path in stdin)
    argv = ["git", "-c", "core.fsmonitor=false", "-c", "core.splitIndex=false", *arguments]
    result = subprocess.run(
        argv, cwd=folder, env=sealed | variables, input=given, capture_output=True
    )
    if result.returncode:
        raise OSError(f"git {arguments[0]} failed: {os.fsdecode(result.stderr).strip()}")
    return [os.fsdecode(path) for path in result.stdout.split(b"\0") if path]


def main(name: str, folder: str, start: str) -> None:
    try:
        {"mark": mark, "leave": leave, "checkpoint": checkpoint}[name](
            Workspace(Path(os.environ["HOME"]).parent), Path(folder), start
        )
    except OSError as error:
        sys.exit(str(error))
