"""Keeps the folder of one attempt or merge, and starts and ends the jobs in it."""

import contextlib
import glob
import os
import shutil
import signal
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from adapters import logs
from adapters.concurrency import in_thread
from adapters.files import read_json_object, remove, write_atomically
from adapters.outpost.spool import RemoteJob, SandboxRules, Spool
from adapters.supervisor import program
from adapters.supervisor.job import Exit, Job, Launch, Restrictions, SupervisorLost
from adapters.workspace import Workspace
from domain.errors import BadInput

# The names of notes on a site. They are fixed, because a site outlives an upgrade.
ATTEMPT = "attempt"  # which attempt the site belongs to
UNCOLLECTED = "uncollected"  # exists while the workspace may hold the only copy of some work
TOKEN = "agent-token"  # the attempt's token
SET_UP_FILES = "agent-not-work"  # fingerprints of the files written before the agent started

_MIN_TAIL_BYTES = 8192  # even with the log full, the receipt needs the end of each check


@dataclass(frozen=True)
class Site:
    """The folder with everything on this machine that belongs to one attempt or merge.

    A site holds workspaces, jobs, the files handed to those jobs, and notes. A note is a small file
    in which an activity records its progress for its own retries.
    """

    folder: Path
    log_limit: int

    def workspace(self, name: str) -> Workspace:
        return Workspace(self.folder / name)

    @property
    def post(self) -> Spool:
        """The spool through which this site's jobs reach an outpost."""
        return Spool(self.folder)

    def job(self, name: str) -> Job | RemoteJob:
        """Returns the job of this name, which is a RemoteJob if it was sent to an outpost."""
        remote = RemoteJob(self.folder / "jobs" / name)
        return remote if remote.begun else Job(remote.folder)

    def handover(self, name: str) -> Path:
        """Returns the folder for the files that one job is given and gives back."""
        return self.folder / "handover" / name

    def output_file(self, name: str) -> Path:
        """Returns the file for a job's output that does not belong in the task's log."""
        return self.folder / "outputs" / name

    def caches_of(self, workspace: Workspace) -> Path:
        """Returns the folder for the private copy of the caches that a workspace of checks has."""
        return self.folder / "caches" / workspace.folder.name

    def secrets(self, configured: Sequence[str]) -> list[str]:
        """Returns all that is to be masked in the output of this site's jobs."""
        token = self.recall(TOKEN)
        return [*configured, token] if token else list(configured)

    def exits(self) -> list[Exit]:
        """Returns the exit of each job that has ended, was measured, and has not been removed."""
        paths = glob.glob(f"jobs/*/{program.EXIT_FILE}", root_dir=self.folder)
        records = [read_json_object(self.folder / path) for path in sorted(paths)]
        return [Exit.read(one) for one in records if one.get("peak_memory_mb") is not None]

    def recall(self, name: str) -> str | None:
        """Returns the text of a note, or None if there is no such note."""
        try:
            return (self.folder / "notes" / name).read_text()
        except FileNotFoundError:
            return None

    def remember(self, name: str, text: str = "") -> str:
        """Writes a note, and returns its text."""
        (self.folder / "notes").mkdir(parents=True, exist_ok=True)
        write_atomically(self.folder / "notes" / name, text)
        return text

    def count(self, name: str) -> int:
        """Adds one to the number in a note, and returns the sum."""
        total = int(self.recall(name) or 0) + 1
        self.remember(name, str(total))
        return total

    def forget(self, name: str) -> None:
        """Removes a note, if it exists."""
        (self.folder / "notes" / name).unlink(missing_ok=True)

    async def abandon(self, workspace: Workspace) -> None:
        """Kills the workspace's jobs and forgets the workspace, so that a retry makes it anew."""
        prefix = f"{workspace.folder.name}-"
        await self.kill(
            [job.folder.name for job in self._jobs() if job.folder.name.startswith(prefix)]
        )
        self.discard(workspace)

    def discard(self, workspace: Workspace) -> None:
        """Removes the notes and the ended jobs that are named after the workspace."""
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
        restrictions: Restrictions | None = None,
    ) -> Exit:
        """Starts the job unless it was started before, and waits for its end."""
        return await self.start(
            name, argv, cwd, environment, log, timeout, stdin, restrictions
        ).wait()

    def start(
        self,
        name: str,
        argv: Sequence[str],
        cwd: Path,
        environment: Mapping[str, str],
        log: Path,
        timeout: float,
        stdin: Path | None = None,
        restrictions: Restrictions | None = None,
    ) -> Job:
        """Starts the job unless it was started before, and returns it."""
        room = self._log_room(log)
        job = Job(self.folder / "jobs" / name)
        stdin = stdin or Path(os.devnull)
        tail = min(self.log_limit // 4, max(room, _MIN_TAIL_BYTES))
        launch = Launch(argv, environment, cwd, log, room, tail, timeout, stdin)
        job.start(replace(launch, restrictions=restrictions or Restrictions()))
        return job

    def start_at_outpost(
        self, name: str, order: Mapping[str, Any], log: Path, rules: SandboxRules | None = None
    ) -> RemoteJob:
        """Spools a process spec for the outpost unless that was done, and returns its job."""
        job = RemoteJob(self.folder / "jobs" / name)
        job.start(order, log, max(self._log_room(log), 4 * _MIN_TAIL_BYTES), rules)
        return job

    async def run_at_outpost(self, name: str, order: Mapping[str, Any], log: Path) -> Exit:
        """Spools a process spec that has no sandbox rules, and awaits its end."""
        return await self.start_at_outpost(name, order, log).wait()

    def signal_jobs(self, number: signal.Signals) -> None:
        """Sends the signal to the process tree of every job."""
        for job in self._jobs():
            job.signal(number)

    async def wait_for_jobs(self) -> None:
        """Waits until every job has ended, in whatever way."""
        await _wait_for_all(self._jobs())

    async def kill_jobs(self) -> None:
        self.signal_jobs(signal.SIGKILL)
        await self.wait_for_jobs()

    async def kill(self, names: Sequence[str]) -> None:
        """Kills those of the named jobs that have begun, and waits until they are gone."""
        jobs = [job for job in map(self.job, names) if job.begun]
        for job in jobs:
            job.signal(signal.SIGKILL)
        await _wait_for_all(jobs)

    async def clear(self, rescued: Path) -> None:
        """Kills the jobs and removes the site. A clone with uncollected work moves to `rescued`."""
        self.post.give_up()
        await self.kill_jobs()
        clone = self.workspace("agent").clone
        if self.recall(UNCOLLECTED) is not None and clone.is_dir():
            rescued.parent.mkdir(exist_ok=True)
            await in_thread(shutil.move, clone, rescued)
        await in_thread(self.remove)

    def remove(self) -> None:
        remove(self.folder)

    def _log_room(self, log: Path) -> int:
        """Returns how many more bytes this site's jobs may add to the log."""
        log.parent.mkdir(exist_ok=True)
        log_start = int(self.recall(log.name) or self.remember(log.name, str(logs.size(log))))
        return self.log_limit - (logs.size(log) - log_start)

    def _jobs(self) -> list[Job | RemoteJob]:
        # Unlike glob.glob, Path.glob raises if the folder is removed meanwhile.
        names = glob.glob("*", root_dir=self.folder / "jobs")
        return [job for job in map(self.job, names) if job.begun]


async def _wait_for_all(jobs: Sequence[Job | RemoteJob]) -> None:
    for job in jobs:
        with contextlib.suppress(SupervisorLost, BadInput):
            await job.wait()
