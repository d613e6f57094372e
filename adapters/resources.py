"""Opens the adapters that the API and the worker both run on."""

import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from adapters import disk
from adapters.concurrency import alongside, forever
from adapters.data_folder import DataFolder
from adapters.engine.client import Engine
from adapters.engine.outbox_relay import describer, relay
from adapters.forges.registry import Forges
from adapters.git.branch import Branch
from adapters.git.mirror import Mirror
from adapters.git.origin import Origin
from adapters.git.runner import Identity
from adapters.llm.gateway import Gateway
from adapters.network.planning import NetworkPlanner
from adapters.sandbox.sandbox import Sandbox
from adapters.store.store import Store, open_store
from adapters.tools.toolbox import Toolbox
from adapters.worker_identity import WorkerIdentity
from domain.config import Config, Repo
from domain.errors import BadInput
from domain.search_attributes import NEW_TASK_SECONDS
from domain.task.attempt import LOCAL
from domain.task.model import Task
from domain.task.spec import Spec
from domain.task.states import Stage
from domain.workflow_details import LONGEST_ERROR, Describer
from domain.workflow_ids import task_queue
from domain.workflow_types import TaskReport, progress_of, retry_seconds_left


@dataclass
class Resources:
    """All of a process's open adapters.

    Only the wiring knows this class. Other code asks for the Protocols in `dependencies`.
    A reload replaces `config`, so whatever lives long must read it from here at each use.
    """

    config: Config
    data: DataFolder
    store: Store
    engine: Engine
    gateway: Gateway
    sandbox: Sandbox
    forges: Forges
    toolbox: Toolbox
    station: WorkerIdentity
    own_api: str | None = None  # the API's URL, if the worker and the API are one process
    networks: NetworkPlanner = field(default_factory=NetworkPlanner)

    def take_up(self, config: Config) -> None:
        """Switches the process to a reloaded config, in one step. Calls under way go on."""
        self.config = config
        self.gateway.take_up(config)
        self.forges.take_up(config)
        self.toolbox.take_up(config.tools, config.secrets)

    @property
    def identity(self) -> Identity:
        """The name and email under which Shiftboss commits."""
        return Identity(
            self.config.orchestrator.git_user_name, self.config.orchestrator.git_user_email
        )

    @property
    def describer(self) -> Describer:
        """The writer of what the Temporal UI shows."""
        return describer(self.store, self.config)

    def progress(self, task: Task) -> TaskReport:
        """Returns what the task's workflow needs to know in order to choose its next move."""
        builtin = False
        if task.stage is Stage.RUN and not task.attempt.self_run:
            # If the agent has left the config, the stage itself reports that.
            with contextlib.suppress(BadInput):
                builtin = self.config.agent_of(task).harness == "builtin"
        window = self.config.orchestrator.retry_window_hours
        now = datetime.now(UTC)
        progress = progress_of(task, window, builtin, self.queue_of(task.worker), now)
        workers_are_current = self.store.presence.peers.workers_are_current
        return TaskReport(
            **dict(progress),
            error=task.error and self.describer.mask(task.error, LONGEST_ERROR),
            retry_seconds_left=retry_seconds_left(task, window, now),
            is_new=(now - task.created_at).total_seconds() < NEW_TASK_SECONDS,
            workers_are_current=workers_are_current,
            can_set_search_attributes=workers_are_current and self.engine.has_search_attributes,
        )

    def queue_of(self, worker: str | None) -> str | None:
        """Returns the worker's own task queue, or None if any worker can run its attempts.

        Every worker of the embedded engine is on the machine of `up`, and so can reach the attempts
        there.
        """
        any_worker_will_do = not worker or (worker == LOCAL and not self.config.engine.address)
        return None if any_worker_will_do else task_queue(self.store.id, worker)

    def site_of(self, task: Task) -> Path | None:
        """Returns the folder of the task's attempt, or None if it is on another machine."""
        if task.worker == self.station.host:
            return self.station.folder / task.alias
        return None if self.queue_of(task.worker) else self.data.work / task.alias

    @property
    def free_bytes(self) -> int:
        """The free space in the data folder or this worker's folder, whichever has less."""
        return disk.free_bytes(self.data.root, self.station.folder)

    def mirror(self, url: str) -> Mirror:
        return Mirror(self.data.mirror(url))

    def origin(self, repo: Repo) -> Origin:
        return Origin(repo.url, self.forges.git_token(repo))

    def branch(self, task: Task) -> Branch:
        repo = self.config.for_task(task).repo_of(task.spec)
        mirror = self.mirror(task.spec.address)
        origin = Origin(repo.url, self.forges.git_token(repo, task))
        return Branch(task, origin, mirror, self.identity, repo.sign_off)


@contextlib.asynccontextmanager
async def open_resources(
    config: Config,
    data: DataFolder,
    station: WorkerIdentity,
    engine_address: str,
    sandbox: Sandbox,
    latest_config: Callable[[], Config],
) -> AsyncIterator[Resources]:
    """Opens every adapter, and relays the outbox to the engine until the block ends."""

    def secrets_of(spec: Spec) -> list[str]:
        return resources.config.secrets_of(spec)

    async with open_store(config.store.url or data.database, secrets_of) as store:
        engine = await Engine.connect(
            config.engine.but(address=engine_address), task_queue(store.id)
        )
        gateway = Gateway(config, store)
        forges = Forges(config, latest_config)
        toolbox = Toolbox(config.tools, config.secrets)
        resources = Resources(
            config, data, store, engine, gateway, sandbox, forges, toolbox, station
        )
        async with (
            alongside(forever(relay, store, engine, lambda: resources.config)),
            contextlib.aclosing(gateway.upstream),
            contextlib.aclosing(forges),
            contextlib.aclosing(toolbox),
        ):
            yield resources
