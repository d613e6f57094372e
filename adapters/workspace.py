"""The folders of one attempt or merge, and the supervised processes that run in them."""

import contextlib
import glob
import os
import shutil
import signal
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from adapters import logs
from adapters.concurrency import in_thread
from adapters.files import make_way, remove, write_whole
from adapters.outpost.spool import RemoteJob, Spool
from adapters.supervisor.job import Exit, Job, Launch, SupervisorLost
from domain.errors import BadInput

# Notes on a site. The second is there while the workspace may hold the only copy of some work.
ATTEMPT, UNCOLLECTED = "attempt", "uncollected"

_LEAST_TAIL = 8192  # even with the log full, the receipt needs the end of each check
_INHERITED = ("PATH", "LANG", "LANGUAGE", "TZ")
# Nothing may wait for a person.
_UNATTENDED = {
    "GIT_EDITOR": "true",
    "EDITOR": "true",
    "GIT_PAGER": "cat",
    "PAGER": "cat",
    "GIT_TERMINAL_PROMPT": "0",
}


@dataclass(frozen=True)
class Workspace:
    """A clone with a HOME of its own."""

    folder: Path

    @property
    def clone(self) -> Path:
        return self.folder / "repo"

    @property
    def home(self) -> Path:
        return self.folder / "home"

    def environment(self, search_path: str | None) -> dict[str, str]:
        inherited = {
            name: value
            for name, value in os.environ.items()
            if name in _INHERITED or name.startswith("LC_")
        }
        own = {"HOME": str(self.home)} | ({"PATH": search_path} if search_path else {})
        return {"PATH": os.defpath, "LANG": "C.UTF-8"} | inherited | _UNATTENDED | own

    def enter(self, folder: str) -> Path:
        """A folder of the clone, made if need be."""
        path = self.clone / folder
        if folder and not path.is_dir():
            if path.resolve() != path or any(one.is_file() for one in (path, *path.parents)):
                raise BadInput(
                    f"The working folder `{folder}` cannot be made: a file or a link is in its way."
                )
            path.mkdir(parents=True)
        return path

    def copy_in(self, checkout: Path, path: str) -> None:
        source, target = source_of_copy(checkout, path), make_way(self.clone, path)
        if source.is_dir():
            shutil.copytree(source, target, symlinks=True)
        else:
            shutil.copy2(source, target)

    def link_kept(self, keeper: Path, path: str) -> Path:
        """Makes a folder of HOME or the clone outlast the workspace. Returns where it really is."""
        self.link(path, kept := kept_folder(keeper, path))
        return kept

    def link(self, path: str, target: Path) -> None:
        root, below = (self.home, path[2:]) if path.startswith("~/") else (self.clone, path)
        make_way(self.folder, f"{root.name}/{below}").symlink_to(target)


@dataclass(frozen=True)
class Site:
    """Everything on this machine that belongs to one attempt or merge."""

    folder: Path
    log_limit: int

    def workspace(self, name: str) -> Workspace:
        return Workspace(self.folder / name)

    @property
    def post(self) -> Spool:
        return Spool(self.folder)

    def job(self, name: str) -> Job | RemoteJob:
        remote = RemoteJob(self.folder / "jobs" / name)
        return remote if remote.begun else Job(remote.folder)

    def handover(self, name: str) -> Path:
        """For the files that one job is given and gives back."""
        return self.folder / "handover" / name

    def recall(self, name: str) -> str | None:
        """What an earlier try of an activity wrote down."""
        try:
            return (self.folder / "notes" / name).read_text()
        except FileNotFoundError:
            return None

    def remember(self, name: str, text: str = "") -> str:
        (self.folder / "notes").mkdir(parents=True, exist_ok=True)
        write_whole(self.folder / "notes" / name, text)
        return text

    def count(self, name: str) -> int:
        """Adds one to a note, and returns the sum."""
        return int(self.remember(name, str(int(self.recall(name) or 0) + 1)))

    def forget(self, name: str) -> None:
        (self.folder / "notes" / name).unlink(missing_ok=True)

    def discard(self, workspace: Workspace) -> None:
        """Forgets the notes and the ended jobs that are named after the workspace."""
        for path in self.folder.glob(f"*/{workspace.folder.name}-*"):
            if path.parent.name in ("notes", "jobs"):
                remove(path)

    async def run(
        self,
        name: str,
        argv: Sequence[str],
        cwd: Path,
        environment: Mapping[str, str],
        log: Path,
        timeout: float,
        stdin: Path | None = None,
    ) -> Exit:
        """Starts the job unless it was started before, and waits for its end."""
        room = self._room_in(log)
        job, stdin = Job(self.folder / "jobs" / name), stdin or Path(os.devnull)
        tail = min(self.log_limit // 4, max(room, _LEAST_TAIL))
        job.start(Launch(argv, environment, cwd, log, room, tail, timeout, stdin))
        return await job.wait()

    async def run_at_outpost(self, name: str, order: Mapping[str, Any], log: Path) -> Exit:
        job = RemoteJob(self.folder / "jobs" / name)
        job.start(order, log, max(self._room_in(log), 4 * _LEAST_TAIL))
        return await job.wait()

    def signal_jobs(self, number: signal.Signals) -> None:
        for job in self._jobs():
            job.signal(number)

    async def wait_for_jobs(self) -> None:
        for job in self._jobs():
            with contextlib.suppress(SupervisorLost, BadInput):
                await job.wait()

    async def kill_jobs(self) -> None:
        self.signal_jobs(signal.SIGKILL)
        await self.wait_for_jobs()

    async def clear(self, rescued: Path) -> None:
        """A workspace goes once it is collected, never before."""
        self.post.give_up()
        await self.kill_jobs()
        if (
            self.recall(UNCOLLECTED) is not None
            and (clone := self.workspace("agent").clone).is_dir()
        ):
            rescued.parent.mkdir(exist_ok=True)
            await in_thread(shutil.move, clone, rescued)
        await in_thread(self.remove)

    def remove(self) -> None:
        remove(self.folder)

    def _room_in(self, log: Path) -> int:
        log.parent.mkdir(exist_ok=True)
        log_start = int(self.recall(log.name) or self.remember(log.name, str(logs.size(log))))
        return self.log_limit - (logs.size(log) - log_start)

    def _jobs(self) -> list[Job | RemoteJob]:
        names = glob.glob(
            "*", root_dir=self.folder / "jobs"
        )  # Path.glob raises if the folder goes meanwhile
        return [job for job in map(self.job, names) if job.begun]


def kept_folder(keeper: Path, path: str) -> Path:
    (kept := keeper / quote(path, safe="")).mkdir(parents=True, exist_ok=True)
    return kept


def source_of_copy(checkout: Path, path: str) -> Path:
    if not os.path.exists(checkout / path):
        raise BadInput(
            f"`copy` names {path}, which is not in {checkout}. Create it, or stop naming it."
        )
    return checkout / path
