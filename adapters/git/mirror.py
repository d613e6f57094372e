"""Maintains the mirror: Shiftboss's bare copy of a repo, which agents push to.

Each task has a git namespace, which is all that its token can see: its branch, its kept work
and the origin's branches. A commit that a task's row names is never pruned, so its id is enough
to find it again.
"""

import contextlib
import functools
import os
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from dulwich.objects import S_ISGITLINK, Blob, Commit, ObjectID, Tag, Tree
from dulwich.refs import DiskRefsContainer, Ref
from dulwich.repo import Repo

from adapters.concurrency import in_thread, locked
from adapters.files import read_regular_file, remove
from adapters.git.lfs import LfsStore
from adapters.git.origin import Origin
from adapters.git.remote_refs import RemoteRefs, has_usual_name
from adapters.git.runner import Git
from domain.errors import BadInput

CHECKPOINTS = "refs/checkpoints/"  # in a task's namespace, followed by the attempt's number

_SETTINGS = "[core]\n\tfsync = objects,reference\n[gc]\n\tauto = 0\n[receive]\n\tautogc = false\n"
_TASK_BRANCHES_FILE = "task-branches"
_STALE_LOCK_SECONDS = 2
# Git reads many small files and many packs slowly.
_MOST_LOOSE_FOLDERS = 24
_MOST_PACKS = 12


@dataclass(frozen=True)
class Mirror:
    """The bare copy of one repo."""

    path: Path

    @property
    def git(self) -> Git:
        return Git.sealed(self.path).given(GIT_DIR=self.path)

    @property
    def clone_packs(self) -> Path:
        """The folder of the packs that clones are made from. Any of them can be made again."""
        return self.path.with_suffix(".packs")

    @property
    def lfs(self) -> LfsStore:
        """The Git LFS content that was fetched from the origin, or collected from agents."""
        return LfsStore(self.path / "lfs")

    async def update(
        self, origin: Origin, listing: RemoteRefs, wanted: Iterable[str | None], tags: bool = False
    ) -> None:
        """Fetches those of the wanted objects that the mirror lacks, and optionally the tags.

        Creates the mirror if it does not exist yet.
        """
        ids = {object_id for object_id in wanted if object_id}
        wanted_tags = listing.tags if tags else {}
        if self.path.exists() and not await in_thread(self._refspecs_to_fetch, ids, wanted_tags):
            return
        async with locked(self.path.with_suffix(".lock")):
            await self._create(listing.object_format)
            refspecs = await in_thread(self._refspecs_to_fetch, ids, wanted_tags)
            if not refspecs:
                return
            await in_thread(self._remove_stale_locks)
            if tags:
                await in_thread(self._drop_stale_tags, listing.tags)
            await origin.fetch(self.path, refspecs)
            await self.git.run("pack-refs")

    async def commit_of(self, object_id: str) -> str:
        """Returns the id of the commit that an object is, or that an annotated tag points to."""
        return await in_thread(_peel, self.path, object_id)

    async def top_level_file(self, commit: str, name: str) -> bytes | None:
        """Returns a file at the top of a commit, whatever the letter case of its name there."""
        return await in_thread(_top_level_file, self.path, commit, name)

    async def refs(self, prefix: str) -> dict[str, str]:
        """Returns the object id of each ref below a prefix, by the rest of the ref's name."""
        return await in_thread(self._refs, prefix)

    async def set_refs(self, refs: Mapping[str, str]) -> None:
        """Points each ref at its value. A value that starts with `refs/` makes a symbolic ref."""

        def write() -> None:
            container = DiskRefsContainer(self.path)
            for name, value in refs.items():
                (self.path / name).parent.mkdir(parents=True, exist_ok=True)
                _wait_for_ref_lock(self.path / f"{name}.lock")
                if value.startswith("refs/"):
                    container.set_symbolic_ref(Ref(os.fsencode(name)), Ref(os.fsencode(value)))
                else:
                    container[Ref(os.fsencode(name))] = ObjectID(value.encode())

        await in_thread(write)

    async def delete_refs(self, names: Iterable[str]) -> None:
        """Deletes these refs of a task, and the folders that they leave empty."""

        def delete() -> None:
            for name in names:
                path = self.path / name
                path.unlink(missing_ok=True)
                with contextlib.suppress(OSError):  # the folder has other refs
                    os.removedirs(path.parent)

        await in_thread(delete)

    async def having(self, ids: Iterable[str]) -> set[str]:
        """Returns those of the objects that the mirror has."""

        def look() -> set[str]:
            with Repo(self.path) as repo:
                return {one for one in ids if ObjectID(one.encode()) in repo.object_store}

        return await in_thread(look)

    def origin_view_file(self, alias: str) -> Path:
        """Returns the file that has the origin's branches, as a task last saw them."""
        return self.path / "origin-views" / alias

    def note_task_branch(self, name: str) -> None:
        """Records that a branch is a task's, for when its name does not show that."""
        if not has_usual_name(name) and name not in self.task_branches():
            with (self.path / _TASK_BRANCHES_FILE).open("ab") as file:
                file.write(f"{name}\n".encode())

    def task_branches(self) -> frozenset[str]:
        """Returns the branches that `note_task_branch` has recorded."""
        return frozenset(
            os.fsdecode(read_regular_file(self.path / _TASK_BRANCHES_FILE)).split("\n")
        )

    async def forget(self, alias: str) -> None:
        """Deletes a task's refs. These are plain files, because only tags are ever packed."""
        for kind in ("seen", "namespaces"):
            await in_thread(remove, self.path / "refs" / kind / alias)
        self.origin_view_file(alias).unlink(missing_ok=True)

    async def compact(self) -> None:
        """Packs the loose objects once there are many, and merges packs once there are many."""
        objects = self.path / "objects"
        if not self._has_many_loose_objects():
            return
        async with locked(self.path.with_suffix(".lock")):
            if not self._has_many_loose_objects():  # another task has packed them meanwhile
                return
            loose = "".join(
                f"{path.parent.name}{path.name}\n" for path in objects.glob("??/[0-9a-f]*")
            )
            if loose:
                await self.git.run(
                    "pack-objects", "--quiet", "objects/pack/pack", stdin=loose.encode()
                )
                await self.git.run("prune-packed", "--quiet")
            if len(list(objects.glob("pack/*.pack"))) > _MOST_PACKS:
                await self.git.run(
                    "repack", "--geometric=2", "-d", "-n", "--quiet", "--no-write-bitmap-index"
                )

    def _has_many_loose_objects(self) -> bool:
        return len(list(self.path.glob("objects/??"))) > _MOST_LOOSE_FOLDERS

    async def _create(self, object_format: str) -> None:
        if not self.path.exists():
            await create_bare(self.path, object_format, _SETTINGS)

    def _refs(self, prefix: str) -> dict[str, str]:
        found = DiskRefsContainer(self.path).as_dict(Ref(os.fsencode(prefix.rstrip("/"))))
        return {os.fsdecode(name): value.decode() for name, value in found.items()}

    def _refspecs_to_fetch(self, ids: set[str], tags: Mapping[str, str]) -> list[str]:
        """Returns the refspecs that would fetch whichever objects and tags are missing."""
        known = self._refs("refs/tags") if tags else {}
        new_tags = ["+refs/tags/*:refs/tags/*"] if tags.items() - known.items() else []
        with Repo(self.path) as repo:
            lacking = [
                object_id
                for object_id in ids
                if ObjectID(object_id.encode()) not in repo.object_store
            ]
        # A ref tells the next fetch what need not be sent again.
        return [f"+{object_id}:refs/fetched/{object_id}" for object_id in lacking] + new_tags

    def _remove_stale_locks(self) -> None:
        """Removes the lock files that a killed fetch left behind.

        The caller holds the mirror's lock, so no fetch is running.
        """
        patterns = ("*.lock", "refs/tags/**/*.lock", "refs/fetched/*.lock", "objects/pack/*.keep")
        for pattern in patterns:
            for path in self.path.glob(pattern):
                path.unlink(missing_ok=True)

    def _drop_stale_tags(self, tags: Mapping[str, str]) -> None:
        """Deletes the tags that the origin no longer has."""
        for name in self._refs("refs/tags").keys() - tags.keys():
            del DiskRefsContainer(self.path)[Ref(os.fsencode(f"refs/tags/{name}"))]


@dataclass(frozen=True)
class TaskRefs:
    """The names of one task's refs in the mirror."""

    alias: str

    @property
    def head(self) -> str:
        return f"refs/namespaces/{self.alias}/HEAD"

    def branch(self, name: str = "") -> str:
        """Returns the ref of a branch in the task's namespace, or the prefix of all of them."""
        return f"refs/namespaces/{self.alias}/refs/heads/{name}"

    @property
    def checkpoints(self) -> str:
        return f"refs/namespaces/{self.alias}/{CHECKPOINTS}"

    @property
    def joined(self) -> str:
        """The ref that exists once someone else's commits have been joined with the task's."""
        return f"refs/namespaces/{self.alias}/refs/joined/last"

    @property
    def replaced(self) -> str:
        """The ref of the published commit that the rewritten branch has yet to replace."""
        return self.seen("replaced")

    def seen(self, name: str = "") -> str:
        """Returns the ref that records the origin's `base` or `published` branch, as last seen."""
        return f"refs/seen/{self.alias}/{name}"


async def create_bare(path: Path, object_format: str = "sha1", settings: str = "") -> None:
    """Creates a bare repo with extra config. The repo appears whole or not at all."""
    draft = path.with_suffix(".draft")
    remove(draft)
    draft.mkdir(parents=True)
    options = ("--bare", "--template=", "--initial-branch=main", f"--object-format={object_format}")
    await Git.sealed(draft).run("init", "--quiet", *options)
    with (draft / "config").open("a") as config:
        config.write(settings)
    draft.rename(path)


@functools.lru_cache(maxsize=16)  # objects never change, and most tasks start from the same few
def _peel(mirror: Path, object_id: str) -> str:
    with Repo(mirror) as repo:
        found = repo[ObjectID(object_id.encode())]
        while isinstance(found, Tag):
            found = repo[found.object[1]]
        if not isinstance(found, Commit):
            raise BadInput(
                f"The base {object_id} is not a commit. Give a branch, a tag or a commit."
            )
        return found.id.decode()


@functools.lru_cache(maxsize=16)
def _top_level_file(mirror: Path, commit: str, name: str) -> bytes | None:
    with Repo(mirror) as repo:
        found = repo[ObjectID(commit.encode())]
        tree = repo[found.tree] if isinstance(found, Commit) else None
        if not isinstance(tree, Tree):
            return None
        matches = [entry for entry in tree.items() if entry.path.lower() == name.encode()]
        if not matches:
            return None
        entry = max(matches)  # a name in lower case wins
        if S_ISGITLINK(entry.mode):
            return None
        blob = repo[entry.sha]
        return blob.data if isinstance(blob, Blob) else None


def _wait_for_ref_lock(lock: Path) -> None:
    """Waits until a ref's lock file is gone, and removes the file if it is stale.

    A ref is locked only for a moment. A lock that stays belongs to a process that was killed.
    """
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        while abs(time.time() - lock.stat().st_mtime) < _STALE_LOCK_SECONDS:
            time.sleep(0.05)
        lock.unlink()
