"""What every stage of a task works with."""

import asyncio
import contextlib
import signal
from collections.abc import AsyncIterator, Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from temporalio import activity

from activities.task.api_availability import gateway_url
from adapters.concurrency import alongside, in_thread, locked
from adapters.git.branch import Branch
from adapters.outpost.spool import RemoteJob
from adapters.process_launcher import ProcessKind, ProcessLauncher, ProcessSpec
from adapters.resources import Resources
from adapters.supervisor.job import Exit, Job, SupervisorLost
from adapters.workspace import ATTEMPT, Site, Workspace
from domain.config import Agent, Repo
from domain.errors import Refusal
from domain.task.model import Base, Failure, Stage, Task

TOKEN, NOT_WORK = "agent-token", "agent-not-work"  # notes on the site


@dataclass(frozen=True)
class StageContext:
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
        return self.resources.config.agent_of(self.task)

    @property
    def turn_name(self) -> str:
        return f"turn-{self.task.attempt.turn}"

    @property
    def turn(self) -> Job | RemoteJob:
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

    @property
    def has_lost_its_site(self) -> bool:
        """As when a worker's machine was replaced, under the same name."""
        was_prepared = self.task.worker is not None and self.task.stage in (
            Stage.RUN,
            Stage.COLLECT,
        )
        return was_prepared and self.site.recall(ATTEMPT) != str(self.task.attempt_number)

    def is_remote(self, workspace: Workspace) -> bool:
        """Then the workspace here is a twin, in which nothing runs. The checks always run here."""
        return workspace == self.workspace and self.task.attempt.at_outpost

    def order(self, kind: ProcessKind, **details: Any) -> ProcessSpec:
        """The environment is the same for the set-up, the agent and the checks."""
        own = {
            "SHIFTBOSS_TASK_ID": self.task.id,
            "SHIFTBOSS_ATTEMPT": str(self.task.attempt_number),
        }
        if notices := self.task.attempt.notices:
            own["SHIFTBOSS_NOTICE"] = "\n".join(notices)
        return ProcessSpec(
            kind, details, self.task.spec.timeout_seconds, self.repo.env | own, self.repo.cache
        )

    def agents_order(self, kind: ProcessKind, **details: Any) -> ProcessSpec:
        if (token := self.site.recall(TOKEN)) is None:
            raise SupervisorLost("its workspace is gone")
        order = self.order(kind, **details)
        spec = self.task.spec
        return replace(
            order,
            token=token,
            login=spec.login,
            agent_environment=self.agent.env,
            folder=spec.folder,
        )

    async def run(self, name: str, order: ProcessSpec, workspace: Workspace, log: Path) -> Exit:
        if self.is_remote(workspace):
            return await self.site.run_at_outpost(name, asdict(order), log)
        bench = ProcessLauncher(
            site=self.site,
            workspace=workspace,
            sandbox=self.resources.sandbox,
            caches=self.caches,
            conversation=self.session_file.parent,
            server_url=await gateway_url(self.resources) if order.token else "",
            search_path=self.task.spec.search_path,
            checkout=Path(self.repo.url),
        )
        return await bench.run(name, order, log)

    async def until(self, holds: Callable[[Task], bool]) -> Task:
        return await self.resources.store.tasks.until(self.task.id, holds)

    def is_superseded(self, now: Task) -> bool:
        """As it can be after this worker has been frozen or cut off for a while."""
        return (now.attempt_number, now.stage) != (self.task.attempt_number, self.task.stage)

    async def require_current(self) -> None:
        if self.is_superseded(await self.resources.store.tasks.get(self.task.id)):
            raise Refusal("Another worker has taken over.")


@contextlib.asynccontextmanager
async def heartbeating() -> AsyncIterator[None]:
    """Three times in each timeout."""
    timeout = activity.info().heartbeat_timeout
    assert timeout is not None

    async def beat() -> None:
        while True:
            await asyncio.sleep(timeout.total_seconds() / 3)
            activity.heartbeat()

    async with alongside(beat()):
        yield


@contextlib.asynccontextmanager
async def lock_site(resources: Resources, folder: Path) -> AsyncIterator[Site]:
    """A try that timed out can still be running, so each one waits for the site's lock.

    A task's attempts all have the same path: OpenCode resumes only there, and build caches are keyed by it.
    """
    site = Site(folder, resources.config.limits.log_bytes)
    async with locked(site.folder / "lock"):
        yield site


@contextlib.asynccontextmanager
async def operation_context(
    resources: Resources, task: Task, purpose: str
) -> AsyncIterator[StageContext]:
    """A site for work on a task that is at rest. An error leaves it, with its count of tries."""
    async with lock_site(resources, resources.station.folder / f"{task.alias}-{purpose}") as site:
        await site.kill_jobs()
        try:
            yield StageContext(resources, task, site)
        finally:
            site.signal_jobs(signal.SIGKILL)
        await site.wait_for_jobs()
        await in_thread(site.remove)
