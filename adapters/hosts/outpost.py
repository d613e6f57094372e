"""An SSH host or a fleet member as a host.

Both kinds run an outpost, which takes its jobs from the site's spool. They differ only in who
starts that outpost: `ssh_link`, or the command `shiftboss join`.
"""

import itertools
from contextlib import AbstractAsyncContextManager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from adapters import logs
from adapters.concurrency import in_thread
from adapters.files import remove
from adapters.git.clone import exclude
from adapters.hosts.host import process_spec
from adapters.hosts.watchdog import watching
from adapters.outpost import protocol, workspace_archive
from adapters.outpost.spool import RemoteJob, SandboxRules
from adapters.process_spec import ProcessKind, ProcessSpec
from adapters.server_networks import service_addresses
from adapters.site import Site
from adapters.store.store import Store
from adapters.supervisor.job import Exit, SupervisorLost
from adapters.workspace import Workspace
from domain.config import Config, Repo
from domain.errors import BadInput, Refusal
from domain.task.model import Task

# The jobs that an outpost runs before and after the agent.
_ARRIVE_JOB = "agent-arrive"
_MARK_JOB = "agent-mark"
_LEAVE_JOB = "leave"

_JOB_TIMEOUT_SECONDS = 3600


@dataclass(frozen=True)
class OutpostHost:
    """A `Host` on another machine. Nothing runs in the worker's clone, which is only a copy."""

    task: Task
    repo: Repo
    site: Site
    workspace: Workspace
    config: Config
    store: Store

    def connected(self) -> AbstractAsyncContextManager[None]:
        limit = self.config.orchestrator.heartbeat_timeout_seconds
        return watching(self.store, self.task, self.site.post, limit)

    def reopen_site(self) -> None:
        self.site.post.open()

    async def link_caches(self) -> None:
        """Does nothing, because the outpost links its own caches when the clone arrives."""

    async def receive_clone(self, token: str) -> None:
        spool = self.site.post
        if not self.site.job(_ARRIVE_JOB).begun:
            await in_thread(self._pack_workspace, spool.parcel)
        await self._run_own_job(_ARRIVE_JOB, protocol.RECEIVE_CLONE, token=token)
        spool.parcel.unlink(missing_ok=True)

    async def hide_set_up_files(self, start: str) -> None:
        if self.task.recipe.prepares_clone or self.repo.cache:
            await self._run_own_job(
                _MARK_JOB, protocol.CLONE_COMMAND, name=protocol.MARK_SETUP_FILES, start=start
            )

    async def run(self, name: str, spec: ProcessSpec, log: Path) -> Exit:
        return await self._spool(name, spec, log).wait()

    async def start(self, name: str, spec: ProcessSpec, log: Path) -> None:
        await self._spool(name, spec, log).until_started()

    def _spool(self, name: str, spec: ProcessSpec, log: Path) -> RemoteJob:
        rules = SandboxRules(self.config.confinement_of(self.repo), service_addresses(self.config))
        return self.site.start_at_outpost(name, asdict(spec), log, rules)

    async def wait(self, name: str) -> Exit:
        return await self.site.job(name).wait()

    async def end_processes(self) -> None:
        if not self.site.job(_LEAVE_JOB).begun:  # that job is ours, and must finish
            await self.site.kill_jobs()

    async def return_work(self) -> bool:
        start = self.task.attempt.start_commit
        try:
            await self._run_own_job(
                _LEAVE_JOB, protocol.CLONE_COMMAND, name=protocol.PACK_CHANGES, start=start
            )
        except SupervisorLost:
            if not self.site.post.is_gone:
                raise
            return False
        archive = RemoteJob(self.site.job(_LEAVE_JOB).folder).path_of(protocol.ARCHIVE_STREAM)
        max_bytes = self.config.limits.push_bytes
        await in_thread(workspace_archive.unpack, archive, self.workspace.folder, max_bytes)
        return True

    def _pack_workspace(self, archive: Path) -> None:
        exclude(self.workspace.clone, self.task.spec.copy_files)
        folder = self.workspace.folder
        paths = itertools.chain(
            workspace_archive.walk(folder, self.workspace.clone.name),
            workspace_archive.walk(folder, self.workspace.home.name),
        )
        workspace_archive.pack(archive, folder, paths)

    async def _run_own_job(self, job: str, kind: ProcessKind, /, **details: Any) -> None:
        """Runs one of Shiftboss's own jobs on the outpost, and raises `Refusal` if it fails."""
        log = self.site.output_file(job)
        spec = process_spec(self.task, self.repo, kind, **details)
        try:
            end = await self.run(job, replace(spec, timeout=_JOB_TIMEOUT_SECONDS), log)
            end.unless_cut_off()
        except SupervisorLost:
            remove(self.site.job(job).folder)  # so that a retry starts the job again
            raise
        except BadInput as refusal:
            raise BadInput(f"`{self.task.attempt.host}` refused the task. {refusal}") from None
        if end.code:
            host = self.task.attempt.host
            output = logs.last_lines(log, end.log_start, end.log_end, lines=5)
            raise Refusal(f"It failed on `{host}`, which keeps the clone in `rescued`: {output}")
