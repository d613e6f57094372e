"""What every stage of a task works with."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from temporalio import activity

from adapters.editable import python_path
from adapters.git.branch import Branch
from adapters.resources import Resources
from adapters.sandbox.bubblewrap import Access
from adapters.sandbox.toolchains import rustup_home
from adapters.supervisor.job import Exit, Job
from adapters.waiting import alongside, in_thread, locked
from adapters.workspace import Site, Workspace, kept_folder
from domain.config import Agent, Repo
from domain.task import Base, Failure, Task

HEARTBEAT_SECONDS = 3
# Notes on the site. The last is there while the workspace may hold the only copy of some work.
ATTEMPT, TOKEN, NOT_WORK, UNCOLLECTED = "attempt", "agent-token", "agent-not-work", "uncollected"

_NOTHING_MORE = Access()


@dataclass(frozen=True)
class Step:
    resources: Resources
    task: Task
    site: Site

    @cached_property
    def branch(self) -> Branch:
        return self.resources.branch(self.task)

    @cached_property
    def repo(self) -> Repo:
        return self.resources.config.repo_of(self.task.spec)

    @property
    def base(self) -> Base:
        assert self.task.base is not None, "the task has not been prepared"
        return self.task.base

    @property
    def workspace(self) -> Workspace:
        return self.site.workspace("agent")

    @property
    def agent(self) -> Agent:
        return self.resources.config.agent(self.task.spec.agent)

    @property
    def turn_name(self) -> str:
        return f"turn-{self.task.attempt.turn}"

    @property
    def turn(self) -> Job:
        return self.site.job(self.turn_name)

    @property
    def session_file(self) -> Path:
        return self.resources.data.conversation(self.task.alias) / "session.json"

    @property
    def caches(self) -> Path:
        return self.resources.data.caches(self.task.spec.address)

    @property
    def timeout_failure(self) -> Failure:
        return Failure(
            reason=f"The agent timed out after {self.task.spec.timeout_seconds:g} s. Give it a longer timeout.",
            out_of_time=True,
        )

    @property
    def log(self) -> Path:
        return self.resources.data.log(self.task.alias)

    @property
    def checks_log(self) -> Path:
        return self.resources.data.checks_log(self.task.alias)

    @property
    def rescue_note(self) -> str:
        return f"The clone is kept in {self.resources.data.rescued(self.task.alias, str(self.task.attempt_number))}."

    def environment(self, workspace: Workspace) -> dict[str, str]:
        """The same for the set-up, the agent and the checks. It holds no token."""
        own = {"SHIFTBOSS_TASK_ID": self.task.id, "SHIFTBOSS_ATTEMPT": str(self.task.attempt_number)}
        if notices := self.task.attempt.notices:
            own["SHIFTBOSS_NOTICE"] = "\n".join(notices)
        basics = workspace.environment(self.task.spec.search_path)
        tools = python_path(basics["PATH"], Path(self.repo.url), workspace.clone) | rustup_home(basics["PATH"])
        return basics | tools | self.repo.env | own

    async def run(
        self,
        name: str,
        argv: Sequence[str],
        workspace: Workspace,
        environment: Mapping[str, str],
        log: Path,
        stdin: Path | None = None,
        access: Access = _NOTHING_MORE,
        timeout: float | None = None,
    ) -> Exit:
        """The one way to run an agent, or code that an agent may have written: supervised, and confined."""
        # As mount points, the clone and HOME cannot be swapped for links that would lead our own writes astray.
        own = Access(
            [
                workspace.folder,
                workspace.clone,
                workspace.home,
                *(kept_folder(self.caches, path) for path in self.repo.cache),
            ]
        )
        tmp, sandbox = self.site.folder / "tmp" / workspace.folder.name, self.resources.sandbox
        if sandbox.program:
            argv = await in_thread(sandbox.wrap, argv, workspace.clone, tmp, environment["PATH"], own + access)
        return await self.site.run(
            name, argv, workspace, environment, log, timeout or self.task.spec.timeout_seconds, stdin
        )

    async def until(self, holds: Callable[[Task], bool]) -> Task:
        return await self.resources.store.tasks.until(self.task.id, holds)


@contextlib.asynccontextmanager
async def heartbeating() -> AsyncIterator[None]:
    async def beat() -> None:
        while True:
            await asyncio.sleep(HEARTBEAT_SECONDS)
            activity.heartbeat()

    async with alongside(beat()):
        yield


@contextlib.asynccontextmanager
async def occupy(resources: Resources, name: str) -> AsyncIterator[Site]:
    """A try that timed out can still be running, so each one waits for the site's lock.

    A task's attempts all have the same path: OpenCode resumes only there, and build caches are keyed by it.
    """
    site = Site(resources.data.work / name, resources.config.limits.log_bytes)
    async with locked(site.folder / "lock"):
        yield site
