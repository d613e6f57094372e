"""What every stage of a task works with."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from temporalio import activity

from adapters.editable import python_path
from adapters.git.branch import Branch
from adapters.resources import Resources
from adapters.supervisor.job import Job
from adapters.waiting import alongside, locked
from adapters.workspace import Site, Workspace
from domain.config import Repo
from domain.task import Base, Task

HEARTBEAT_SECONDS = 3
UNCOLLECTED = "uncollected"  # a note on the site, while the workspace may hold the only copy of some work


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
    def turn(self) -> Job:
        return self.site.job(f"turn-{self.task.attempt.turn}")

    @property
    def log(self) -> Path:
        return self.resources.data.log(self.task.alias)

    @property
    def checks_log(self) -> Path:
        return self.resources.data.checks_log(self.task.alias)

    @property
    def rescue_note(self) -> str:
        return f"The clone is kept in {self.resources.data.rescued / self.site.folder.name}."

    def environment(self, workspace: Workspace) -> dict[str, str]:
        """The same for the set-up, the agent and the checks. It holds no token."""
        own = {"SHIFTBOSS_TASK_ID": self.task.id, "SHIFTBOSS_ATTEMPT": str(self.task.attempt_number)}
        if notices := self.task.attempt.notices:
            own["SHIFTBOSS_NOTICE"] = "\n".join(notices)
        basics = workspace.environment(self.task.spec.search_path)
        return basics | python_path(basics["PATH"], Path(self.repo.url), workspace.clone) | self.repo.env | own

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
    """A try that timed out can still be running, so each one waits for the site's lock."""
    site = Site(resources.data.work / name, resources.config.limits.log_bytes)
    async with locked(site.folder / "lock"):
        yield site
