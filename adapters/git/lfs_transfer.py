"""Moves Git LFS content between the origin and the mirror."""

import io
import itertools
import logging
import os
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from dulwich.config import ConfigFile

from adapters import disk
from adapters.concurrency import in_thread, locked
from adapters.git.lfs import LfsStore, Pointer, pointers_between
from adapters.git.mirror import Mirror
from adapters.git.origin import Origin
from adapters.git.runner import Git, GitError

_OBJECTS_AT_ONCE = 1000


@dataclass(frozen=True)
class LfsRemote:
    """The place where an origin keeps its LFS content."""

    origin: Origin
    mirror: Mirror
    # The tip of the origin's default branch. Only its `.lfsconfig` may name another server.
    trusted_commit: str | None

    async def download(self, commit: str, wanted: Iterable[Pointer]) -> None:
        """Fetches a commit's content if the mirror lacks any that is wanted.

        A failure is only logged, because a task can go on with pointers, and is told so.
        """
        async with locked(self.mirror.path.with_suffix(".lfs-lock")):
            missing = await in_thread(_lacking, self.mirror.lfs, wanted)
            try:
                if missing and self.origin.path:
                    await in_thread(_copy, await self._local_store(), self.mirror.lfs, missing)
                elif missing:
                    await self._run("fetch", "origin", commit)
            except (GitError, OSError) as error:
                disk.raise_if_full(error)
                logging.getLogger("shiftboss").warning("Git LFS content is missing: %s", error)

    async def upload(self, commit: str, known: Iterable[str]) -> None:
        """Sends the content that a commit's history has, and the known commits' history lacks."""
        pointers = await pointers_between(self.mirror.git, [commit], known)
        if pointers and self.origin.path:
            return await in_thread(_copy, self.mirror.lfs, await self._local_store(), pointers)
        oids = iter([pointer.oid for pointer in pointers if self.mirror.lfs.has(pointer)])
        while some := list(itertools.islice(oids, _OBJECTS_AT_ONCE)):
            await self._run("push", "--object-id", "origin", *some)

    async def _local_store(self) -> LfsStore:
        """Returns the store of an origin on this machine, which needs no server."""
        assert self.origin.path is not None
        git = Git.as_user(self.origin.path)
        git_folder = await git.line("rev-parse", "--path-format=absolute", "--git-common-dir")
        storage = await git.line("config", "--default=lfs", "lfs.storage")
        return LfsStore(Path(git_folder, storage))

    async def _run(self, *arguments: str) -> None:
        """Runs git-lfs in a repo with no HEAD, where it can find no `.lfsconfig` by itself."""
        settings = {
            "remote.origin.url": self.origin.url,
            "lfs.storage": str(self.mirror.lfs.folder),
            "lfs.locksverify": "false",
            "lfs.fetchrecentalways": "false",
            "lfs.transfer.maxretries": "2",
        }
        if url := await self._server_url():
            settings["lfs.url"] = url
        with tempfile.TemporaryDirectory(dir=self.mirror.path, prefix="for-lfs-") as name:
            view = Path(name)
            (view / "refs").mkdir()
            (view / "objects").symlink_to("../objects")
            (view / "HEAD").write_text("ref: refs/heads/none\n")
            shutil.copyfile(self.mirror.path / "config", view / "config")

            async def run(git: Git) -> None:
                await git.given(GIT_DIR=view).configured(settings).run("lfs", *arguments)

            await self.origin.with_git(view, run)

    async def _server_url(self) -> str | None:
        """Returns the LFS server's URL, or None if it follows from the origin's URL."""
        if not self.trusted_commit:
            return None
        text = await self.mirror.top_level_file(self.trusted_commit, ".lfsconfig")
        try:
            config = ConfigFile.from_file(io.BytesIO(text or b""), max_include_depth=0)
            url = os.fsdecode(config.get(b"lfs", b"url"))
        except (KeyError, ValueError):
            return None
        # A remote repo may not point at this machine's files.
        return url if url.startswith(("https://", "http://", "ssh://")) else None


def _lacking(store: LfsStore, pointers: Iterable[Pointer]) -> set[Pointer]:
    return {pointer for pointer in pointers if not store.has(pointer)}


def _copy(source: LfsStore, target: LfsStore, pointers: Iterable[Pointer]) -> None:
    """Copies the content that the source has and the target lacks."""
    for pointer in filter(source.has, _lacking(target, pointers)):
        with source.path_of(pointer).open("rb") as content:
            target.add(content)
