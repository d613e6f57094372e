"""What every stage works with: the task, its site on this machine, and the worker's adapters.

A site is the folder that holds an attempt's workspaces, its jobs, and the notes that one try of an
activity leaves for the next.
"""

import contextlib
import signal
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Protocol

from activities.task.api_availability import gateway_url
from adapters.concurrency import in_thread, locked
from adapters.data_folder import DataFolder
from adapters.dependencies import (
    HasConfig,
    HasDataFolder,
    HasForges,
    HasGateway,
    HasRepos,
    HasSandbox,
    HasStore,
    HasToolbox,
    HasWorker,
)
from adapters.forges.registry import Forges
from adapters.git import snapshot
from adapters.git.branch import Branch
from adapters.git.mirror import Mirror
from adapters.git.runner import Git, Identity
from adapters.hosts.host import Host, process_spec
from adapters.hosts.local import LocalHost
from adapters.hosts.outpost import OutpostHost
from adapters.llm.gateway import Gateway
from adapters.outpost.spool import RemoteJob
from adapters.process_launcher import ProcessLauncher
from adapters.process_spec import ProcessKind, ProcessSpec
from adapters.site import ATTEMPT, TOKEN, Site
from adapters.store.store import Store
from adapters.supervisor.job import Exit, Job, SupervisorLost
from adapters.tools.toolbox import Toolbox
from adapters.workspace import Workspace
from domain.config import Agent, Config, Repo
from domain.errors import Refusal
from domain.sandbox.confinement import Confinement
from domain.task.attempt import Failure
from domain.task.model import Task
from domain.task.spec import Base
from domain.task.states import Stage


class StageResources(
    HasConfig,
    HasDataFolder,
    HasForges,
    HasGateway,
    HasRepos,
    HasSandbox,
    HasStore,
    HasToolbox,
    HasWorker,
    Protocol,
):
    """The adapters that stages may use. The engine is not among them."""


@dataclass(frozen=True)
class StageContext:
    """The input of a stage or an operation. `task` is the row as it was when the work began.

    Released functions call this parameter `step`, which has nothing to do with a pipeline's steps.
    """

    resources: StageResources
    task: Task
    site: Site

    # The worker's adapters.

    @property
    def config(self) -> Config:
        return self.resources.config.for_task(self.task)

    @property
    def store(self) -> Store:
        return self.resources.store

    @property
    def data(self) -> DataFolder:
        return self.resources.data

    @property
    def gateway(self) -> Gateway:
        return self.resources.gateway

    @property
    def forges(self) -> Forges:
        return self.resources.forges

    @property
    def toolbox(self) -> Toolbox:
        return self.resources.toolbox

    @property
    def identity(self) -> Identity:
        """The name and address under which Shiftboss commits."""
        return self.resources.identity

    def mirror(self, url: str) -> Mirror:
        """Returns the mirror of any repo, such as a submodule's."""
        return self.resources.mirror(url)

    # The task's repo and agent.

    @cached_property
    def branch(self) -> Branch:
        return self.resources.branch(self.task)

    @cached_property
    def repo(self) -> Repo:
        return self.config.repo_of(self.task.spec)

    @property
    def confinement(self) -> Confinement:
        """The network and the limits of the task's processes."""
        return self.config.confinement_of(self.repo)

    @property
    def secrets(self) -> list[str]:
        """All that is to be masked in what the task's processes say."""
        return self.site.secrets(self.config.secrets_of(self.task.spec))

    @property
    def base(self) -> Base:
        """The commit that the task started from, which the prepare stage chooses."""
        assert self.task.base is not None, "the task has not been prepared"
        return self.task.base

    @property
    def agent(self) -> Agent:
        return self.config.agent_of(self.task)

    @property
    def turn_name(self) -> str:
        return f"turn-{self.task.attempt.turn}"

    @property
    def turn(self) -> Job | RemoteJob:
        """The job that runs the agent's current turn. It may not have begun."""
        return self.site.job(self.turn_name)

    @property
    def timeout_failure(self) -> Failure:
        """The failure to report if the agent runs out of time."""
        seconds = self.task.spec.timeout_seconds
        reason = f"The agent timed out after {seconds:g} s. Give it a longer timeout."
        return Failure(reason=reason, out_of_time=True)

    def limit_failure(self, key: str) -> Failure:
        """Returns the failure to report for an agent that passed the limit of this name."""
        return Failure(reason=f"The agent was ended, because it passed the limit `{key}`.")

    # Files and folders.

    @property
    def workspace(self) -> Workspace:
        """The agent's workspace. The checks get workspaces of their own."""
        return self.site.workspace("agent")

    @property
    def scratch(self) -> Path:
        """A folder for git's temporary files."""
        return self.site.folder / "scratch"

    @property
    def session_file(self) -> Path:
        """The file that names the CLI session which the agent's next turn resumes."""
        return self.data.conversation(self.task.alias) / "session.json"

    @property
    def caches(self) -> Path:
        """The folder of the caches that the repo's agents share. No check ever sees those."""
        return self.data.caches(self.task.spec.address)

    @property
    def log(self) -> Path:
        return self.data.log(self.task.alias)

    @property
    def checks_log(self) -> Path:
        return self.data.checks_log(self.task.alias)

    @property
    def rescue_note(self) -> str:
        """A sentence that tells the user where a clone with uncollected work is kept."""
        folder = self.data.rescued(self.task.alias, str(self.task.attempt_number))
        return f"The clone is kept in {folder}."

    @property
    def has_lost_its_site(self) -> bool:
        """Whether the site that was prepared for this attempt is gone.

        That happens when a worker's machine is replaced by another of the same name.
        """
        task = self.task
        was_prepared = task.worker is not None and task.stage in (Stage.RUN, Stage.COLLECT)
        return was_prepared and self.site.recall(ATTEMPT) != str(task.attempt_number)

    # Running processes.

    @property
    def host(self) -> Host:
        """The machine on which the agent runs."""
        return self.host_of(self.workspace)

    def host_of(self, workspace: Workspace) -> Host:
        """Returns the machine that runs a workspace's processes."""
        if self.is_remote(workspace):
            return OutpostHost(self.task, self.repo, self.site, workspace, self.config, self.store)
        find_server = partial(gateway_url, self.resources)
        changed_files = partial(self.changed_files, workspace)
        launcher = self.launcher_of(workspace)
        return LocalHost(self.task, self.repo, launcher, find_server, changed_files)

    def launcher_of(self, workspace: Workspace) -> ProcessLauncher:
        """Returns what starts a workspace's processes on the worker's own machine."""
        sandbox = self.resources.sandbox
        if sandbox.program:
            for key_file in self.forges.private_key_files:
                sandbox = sandbox.hiding(key_file)
        return ProcessLauncher(
            site=self.site,
            workspace=workspace,
            sandbox=sandbox,
            caches=self.caches,
            private_caches=None if workspace.is_agents else self.site.caches_of(workspace),
            conversation=self.session_file.parent,
            server_url="",
            search_path=self.task.spec.search_path,
            checkout=Path(self.repo.url),
            confinement=self.confinement,
            networks=self.resources.networks,
            secrets=self.secrets,
            snapshots_folder=self.data.snapshots,
        )

    def is_remote(self, workspace: Workspace) -> bool:
        """Tells whether the workspace's processes run on another machine. Checks never do."""
        return workspace == self.workspace and self.task.attempt.at_outpost

    def order(self, kind: ProcessKind, **details: Any) -> ProcessSpec:
        """Returns a process spec with the environment that set-up, agent and checks all share."""
        return process_spec(self.task, self.repo, kind, **details)

    def agents_order(self, kind: ProcessKind, **details: Any) -> ProcessSpec:
        """Returns a process spec that also has the agent's token, variables and working folder."""
        token = self.site.recall(TOKEN)
        if token is None:
            raise SupervisorLost("its workspace is gone")
        return replace(
            self.order(kind, **details),
            token=token,
            login=self.task.spec.login,
            agent_environment=self.agent.env,
            folder=self.task.spec.folder,
        )

    async def run(self, name: str, order: ProcessSpec, workspace: Workspace, log: Path) -> Exit:
        """Starts the named job unless an earlier try started it, and waits for its exit."""
        return await self.host_of(workspace).run(name, order, log)

    async def changed_files(self, workspace: Workspace) -> tuple[Git, snapshot.Files]:
        """Returns a view of a clone without its own git settings, and how its files have changed.

        The files are compared with the clone's index.
        """
        mirror = self.branch.mirror
        git = await in_thread(snapshot.workspace_git, mirror, workspace.clone, self.scratch)
        return git, await snapshot.list_with_index(git, self.base.commit)

    # Watching the task's row.

    async def until(self, holds: Callable[[Task], bool]) -> Task:
        """Waits until the stored task meets the condition, and returns that task."""
        return await self.store.tasks.until(self.task.id, holds)

    def is_superseded(self, now: Task) -> bool:
        """Tells whether the task has gone on to another stage or attempt without this worker.

        That can happen after this worker has been frozen or cut off for a while.
        """
        return (now.attempt_number, now.stage) != (self.task.attempt_number, self.task.stage)

    async def require_current(self) -> None:
        """Raises `Refusal` if the task has gone on without this worker."""
        if self.is_superseded(await self.store.tasks.get(self.task.id)):
            raise Refusal("Another worker has taken over.")


@contextlib.asynccontextmanager
async def lock_site(resources: HasConfig, folder: Path) -> AsyncIterator[Site]:
    """Opens the site in the folder, and holds its lock for the length of the block.

    An activity that timed out can still be running, so its retry must wait for the lock.

    All attempts of a task use the same folder: OpenCode resumes a session only there, and build
    caches are keyed by that path.
    """
    site = Site(folder, resources.config.limits.log_bytes)
    async with locked(site.folder / "lock"):
        yield site


@contextlib.asynccontextmanager
async def operation_context(
    resources: StageResources, task: Task, purpose: str
) -> AsyncIterator[StageContext]:
    """Yields a context with a temporary site, for work on a task that has no attempt running.

    An error leaves the site in place, because the site holds the count of failed tries.
    """
    folder = resources.station.folder / f"{task.alias}-{purpose}"
    async with lock_site(resources, folder) as site:
        await site.kill_jobs()
        try:
            yield StageContext(resources, task, site)
        finally:
            site.signal_jobs(signal.SIGKILL)
        await site.wait_for_jobs()
        await in_thread(site.remove)
