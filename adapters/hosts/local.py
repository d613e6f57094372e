"""The worker's own machine as a host."""

import contextlib
import json
import shutil
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from pathlib import Path

from adapters.concurrency import in_thread
from adapters.environment import layout
from adapters.environment.jobs import run_job
from adapters.environment.workspace_view import relink_worktrees
from adapters.files import clear_path
from adapters.git import snapshot
from adapters.git.clone import exclude
from adapters.git.runner import Git, join_paths
from adapters.process_launcher import ProcessLauncher
from adapters.process_spec import ProcessSpec
from adapters.site import SET_UP_FILES
from adapters.supervisor.job import Exit
from domain.config import Repo
from domain.generated_files import by_product
from domain.task.model import Task


@dataclass(frozen=True)
class LocalHost:
    """A `Host` whose processes run in the worker's own clone."""

    task: Task
    repo: Repo
    launcher: ProcessLauncher
    find_server: Callable[[], Awaitable[str]]  # returns the API's URL
    changed_files: Callable[[], Awaitable[tuple[Git, snapshot.Files]]]

    def connected(self) -> contextlib.AbstractAsyncContextManager[None]:
        return contextlib.nullcontext()

    def reopen_site(self) -> None:
        """Does nothing, because the site is on this machine."""

    async def link_caches(self) -> None:
        if self.repo.cache:
            await in_thread(self.launcher.link_caches, self.repo.cache)

    async def receive_clone(self, token: str) -> None:
        """Does nothing, because the clone was made here."""

    async def hide_set_up_files(self, start: str) -> None:
        clone = self.launcher.workspace.clone
        written: list[str] = []
        # With attributes, a file can differ from its commit as soon as it is checked out.
        has_attributes = (clone / ".gitattributes").exists()
        if self.task.recipe.prepares_clone or self.repo.cache or has_attributes:
            git, files = await self.changed_files()
            added = (path for path in files.untracked if not by_product(path, files.folders))
            written = files.changed + await in_thread(list, added)
            if files.changed and not files.conflicted:
                paths = join_paths(files.changed)
                await git.run("update-index", "--assume-unchanged", "-z", "--stdin", stdin=paths)
                shutil.copy2(git.environment["GIT_INDEX_FILE"], clear_path(clone, ".git/index"))
        await in_thread(self._hide, written)

    def _hide(self, written: list[str]) -> None:
        clone = self.launcher.workspace.clone
        fingerprints = {path: snapshot.fingerprint(clone / path) for path in written}
        self.launcher.site.remember(SET_UP_FILES, json.dumps(fingerprints))
        layered = layout.layered_folders(self.launcher.site, self.launcher.workspace)
        exclude(clone, [*self.task.spec.copy_files, *written, *layered])

    async def run(self, name: str, spec: ProcessSpec, log: Path) -> Exit:
        return await run_job(await self._with_server(), name, spec, log)

    async def start(self, name: str, spec: ProcessSpec, log: Path) -> None:
        launcher = await self._with_server()
        await launcher.start(name, spec, log)

    async def _with_server(self) -> ProcessLauncher:
        # Checks have no business with the server, so their network does not lead there.
        server_url = await self.find_server() if self.launcher.workspace.is_agents else ""
        return replace(self.launcher, server_url=server_url)

    async def wait(self, name: str) -> Exit:
        return await self.launcher.wait(name)

    async def end_processes(self) -> None:
        await self.launcher.site.kill_jobs()

    async def return_work(self) -> bool:
        attempt = self.task.attempt
        if layout.is_at_fixed_path(self.launcher.site, self.launcher.workspace):
            await in_thread(relink_worktrees, self.launcher.workspace)
        if attempt.forsaken and not attempt.self_run:
            # The attempt's worker is lost, and this worker may not share its disk.
            return (self.launcher.workspace.clone / ".git").exists()
        return True
