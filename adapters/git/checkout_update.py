"""Fast-forwards a checkout in an order that can be interrupted at any point.

1. Git writes the new files in a staging folder. A failing filter or a full disk shows here.
2. Under `index.lock`, the update checks that it would overwrite none of the user's work.
3. The branch moves, by compare-and-swap. Until then, nothing of the user's has changed.
4. The index and the files follow the branch. After an interruption, only this step is repeated.

This module runs in a process of its own, which `checkout_process` starts with a file lock as stdin.
"""

import asyncio
import contextlib
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from adapters import disk
from adapters.files import remove, write_atomically
from adapters.git import checkout_files, checkout_locks
from adapters.git.checkout_record import MOVED, REFUSED, UpdateRecord, sync
from adapters.git.checkout_staging import stage
from adapters.git.runner import Git, GitError, join_paths, split_paths
from domain.errors import Refusal, Unavailable
from domain.text import list_some

_ABSENT = "000000"
_SUBMODULE = "160000"
_STASH = "Commit your edits or run `git stash --include-untracked` there."


def main(action: str, record: str) -> None:
    """Starts or finishes the recorded update, and exits with a status that says how it ended."""
    update = CheckoutUpdate(Path(record))
    try:
        if action == "finish":
            asyncio.run(update.finish())
        elif not asyncio.run(update.run()):
            sys.exit(MOVED)
    except Refusal as refusal:
        sys.stdout.buffer.write(os.fsencode(str(refusal)))
        sys.exit(REFUSED)
    except Unavailable as outage:
        sys.exit(str(outage))


class CheckoutUpdate:
    """The steps of one recorded update."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._record = UpdateRecord.read(file)
        self._root = Path(self._record.checkout)
        self._ref = f"refs/heads/{self._record.branch}"
        # The user's line endings and filters must apply to the user's files.
        self._git = Git.as_user(self._root)

    async def run(self) -> bool:
        """Does the update. Returns False, with nothing changed, if HEAD is not as recorded."""
        try:
            if not await self._move_branch():
                self._clean_up()
                return False
        except (GitError, OSError, Refusal) as error:
            # Git may have died just after it moved the branch.
            if not self._record.old_files or await self._commit(self._ref) != self._record.merged:
                await self.finish()
                if await self._commit(self._ref) != self._record.tip:
                    return False
                raise Refusal(
                    f"The checkout at {self._root} cannot take the merge, and nothing was changed."
                    f"\n{_reason(error)}\nThen merge again."
                ) from None
        await self.finish()
        return True

    async def finish(self) -> None:
        """Makes the index and the files follow the branch, if it has moved, and cleans up."""
        record = self._record
        try:
            if record.old_files and record.scratch.is_dir():
                lock = await self._git.line("rev-parse", "--git-path", f"{self._ref}.lock")
                checkout_locks.unlock_branch(record, self._root / lock)
                if await self._paths_to_finish():
                    await checkout_locks.lock_index(record)
                    await self._follow_branch(await self._paths_to_finish())
            self._clean_up()
        except (GitError, OSError, Refusal) as error:
            checkout_locks.unlock_index(record)
            raise Refusal(
                f"The update of the checkout at {self._root} to {record.merged[:8]} is unfinished: "
                f"`{record.branch}` may have moved ahead of its files. Your edits are kept.\n"
                f"{_reason(error)}\nBefore you commit there, merge again to finish the update."
            ) from None

    async def _move_branch(self) -> bool:
        """Does steps 1 to 3. Returns False if HEAD is no longer on the branch at `tip`."""
        record = self._record
        record.scratch.mkdir()
        old = await self._tree(record.tip)
        entries = await self._new_entries(old)
        written = [path for path, entry in entries.items() if not entry.startswith(_ABSENT)]
        staged = set(await stage(self._git, record, old, entries)).intersection(written)

        await checkout_locks.lock_index(record)
        head = await self._git.run("symbolic-ref", "--quiet", "HEAD", ok=(0, 1))
        if os.fsdecode(head).strip() != self._ref or await self._commit("HEAD") != record.tip:
            return False
        # Where the index differs from `tip`, the check passes only if it has the new content.
        paths = entries.keys() - await self._paths_changed_in_index(old)
        # Fingerprints come before the check, so that no edit can fall between the two.
        old_files = {path: checkout_files.fingerprint(self._root, path) for path in paths}
        await self._refuse_if_edited(old)
        files = {path for path in staged & paths if not entries[path].startswith(_SUBMODULE)}
        await self._refuse_if_in_the_way(old, files)
        self._refuse_if_unwritable(paths)
        record.old_files, record.new_files = old_files, sorted(staged & paths)
        self._save_record()

        wait = str(checkout_locks.WAIT_SECONDS * 1000)
        git = self._git.configured({"core.filesRefLockTimeout": wait, "core.fsync": "reference"})
        reason = f"merge {record.merged}: Fast-forward"
        if record.tip:
            write_atomically(Path(record.git_dir, "ORIG_HEAD"), f"{record.tip}\n")
        move = ("update-ref", "-m", reason, self._ref, record.merged, record.tip or "")
        # Git shares the lock on our stdin, so that recovery waits for git if only we are killed.
        await git.run(*move, stdin=sys.stdin.buffer)
        return True

    def _save_record(self) -> None:
        """Saves the record in the data folder. Raises Unavailable if that folder's disk is full.

        The merge then waits, where an error in the checkout itself would refuse it.
        """
        try:
            self._record.write(self._file)
        except OSError as error:
            if disk.is_full_disk_error(error):
                raise Unavailable(f"The data folder's disk is full: {error}") from None
            raise

    async def _refuse_if_edited(self, old: str) -> None:
        for marker in ("MERGE_HEAD", "CHERRY_PICK_HEAD"):
            if Path(self._record.git_dir, marker).exists():
                raise Refusal("A merge or a cherry-pick is under way there. Finish it or abort it.")
        git = self._git.given(GIT_INDEX_FILE=self._copy_index())
        await git.run("update-index", "-q", "--unmerged", "--refresh", ok=(0, 1))
        try:
            await git.run("read-tree", "--dry-run", "-m", "-u", old, self._record.merged)
        except GitError as error:
            raise Refusal(f"{error.said}\n{_STASH}") from None

    async def _refuse_if_in_the_way(self, old: str, files: set[str]) -> None:
        """Refuses to overwrite ignored files, which `read-tree` allows."""
        tracked = await self._paths("ls-tree", "-r", old)
        in_the_way = {
            found for path in files for found in checkout_files.files_in_the_way(self._root, path)
        }
        if untracked := sorted(in_the_way - tracked):
            raise Refusal(f"It would overwrite {list_some(untracked)}. Move those files away.")

    def _refuse_if_unwritable(self, paths: set[str]) -> None:
        for folder in checkout_files.folders_of(self._root, paths):
            if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
                raise Refusal(f"Shiftboss cannot write in {folder}. Change its permissions.")

    async def _paths_to_finish(self) -> set[str]:
        """Returns the update's paths that HEAD has in their new state.

        There are none if the branch never moved, or if the user has since gone back.
        """
        head, merged = await self._commit("HEAD"), self._record.merged
        if not head or not await self._git.holds("merge-base", "--is-ancestor", merged, head):
            return set()
        differing = await self._paths("diff-tree", "-r", head, merged)
        return self._record.old_files.keys() - differing

    async def _follow_branch(self, paths: set[str]) -> None:
        """Does step 4, and leaves alone what the user has edited or staged since step 2."""
        old = await self._tree(self._record.tip)
        entries = await self._new_entries(old)
        outdated = sorted(paths - await self._paths_changed_in_index(old))
        unwritten = set(outdated).difference(self._record.new_files)
        sparse = [path for path in unwritten if not entries[path].startswith(_ABSENT)]
        with self._editing_index() as git:
            lines = [f"{entries[path]}\t{path}" for path in outdated]
            await git.run("update-index", "-z", "--index-info", stdin=join_paths(lines))
            await git.run(
                "update-index", "--skip-worktree", "-z", "--stdin", stdin=join_paths(sparse)
            )
        checkout_files.install(self._record, paths)
        # This only saves work for the next `git status`, so the update is whole without it.
        with contextlib.suppress(GitError, OSError), self._editing_index() as git:
            await git.run("update-index", "-q", "--unmerged", "--refresh", ok=(0, 1))

    def _clean_up(self) -> None:
        checkout_locks.unlock_index(self._record)
        remove(self._record.staging)
        remove(self._record.scratch)
        self._file.unlink()

    @contextlib.contextmanager
    def _editing_index(self) -> Iterator[Git]:
        """Yields a runner that works on a copy of the index, which then replaces the index."""
        copy = self._copy_index()
        yield self._git.given(GIT_INDEX_FILE=copy)
        if copy.exists():
            sync(copy)
            copy.replace(Path(self._record.git_dir, "index"))
            sync(Path(self._record.git_dir))

    def _copy_index(self) -> Path:
        # Each copy has a new name, because a git that was killed leaves its copy locked.
        copy = self._record.scratch / f"index-{os.urandom(4).hex()}"
        with contextlib.suppress(FileNotFoundError):  # a new repo has no index
            shutil.copy2(Path(self._record.git_dir, "index"), copy)
        return copy

    async def _new_entries(self, old: str) -> dict[str, str]:
        """Returns "MODE ID" for the new state of each path that the merge changes."""
        diff = ("diff-tree", "-r", "-z", "--ignore-submodules=none", old, self._record.merged)
        fields = split_paths(await self._git.run(*diff))
        entries = {}
        for header, path in zip(fields[::2], fields[1::2], strict=True):
            _, new_mode, _, new_id, _ = header.split()
            entries[path] = f"{new_mode} {new_id}"
        return entries

    async def _paths_changed_in_index(self, old: str) -> set[str]:
        return await self._paths("diff-index", "--cached", old)

    async def _paths(self, command: str, *arguments: str) -> set[str]:
        return set(split_paths(await self._git.run(command, "--name-only", "-z", *arguments)))

    async def _commit(self, ref: str) -> str | None:
        output = await self._git.run("rev-parse", "--quiet", "--verify", ref, ok=(0, 1))
        return output.decode().strip() or None

    async def _tree(self, commit: str | None) -> str:
        """Returns the commit, or the empty tree in place of none."""
        return commit or await self._git.line("hash-object", "-t", "tree", "--stdin")


def _reason(error: Exception) -> str:
    if isinstance(error, Refusal):
        return str(error)
    return f"{error}\nFix the cause of that error."
