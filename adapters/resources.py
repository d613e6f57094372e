"""What the API and the worker both run on."""

import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from datetime import UTC, datetime

from adapters.data_folder import DataFolder
from adapters.engine.client import Engine
from adapters.engine.relay import relay
from adapters.forges.table import Forges
from adapters.git.branch import Branch
from adapters.git.mirror import Mirror
from adapters.git.origin import Origin
from adapters.git.program import Identity
from adapters.hosts import Link
from adapters.llm.gateway import Gateway
from adapters.sandbox.bubblewrap import Sandbox
from adapters.store.store import Store, open_store
from adapters.tools.toolbox import Toolbox
from adapters.waiting import alongside, forever
from domain.config import Config, Repo
from domain.errors import BadInput
from domain.fleet import ssh_host
from domain.progress import Progress, progress_of, task_queue
from domain.task import Stage, Task


@dataclass(frozen=True)
class Resources:
    config: Config
    data: DataFolder
    store: Store
    engine: Engine
    gateway: Gateway
    sandbox: Sandbox
    forges: Forges
    toolbox: Toolbox
    links: dict[str, Link]  # by host

    @property
    def identity(self) -> Identity:
        return Identity(self.config.orchestrator.git_user_name, self.config.orchestrator.git_user_email)

    def progress(self, task: Task) -> Progress:
        builtin = False
        if task.stage is Stage.RUN and not task.attempt.self_run:
            with contextlib.suppress(BadInput):  # the stage itself says that the agent has left the config
                builtin = self.config.agent_of(task).harness == "builtin"
        return progress_of(task, self.config.orchestrator.retry_window_hours, builtin, datetime.now(UTC))

    def mirror(self, url: str) -> Mirror:
        return Mirror(self.data.mirror(url))

    def origin(self, repo: Repo) -> Origin:
        return Origin(repo.url, self.forges.git_token(repo))

    def branch(self, task: Task) -> Branch:
        origin = self.origin(self.config.repo_of(task.spec))
        return Branch(task, origin, self.mirror(task.spec.address), self.identity)


@contextlib.asynccontextmanager
async def open_resources(
    config: Config, data: DataFolder, engine_address: str, sandbox: Sandbox, latest_config: Callable[[], Config]
) -> AsyncIterator[Resources]:
    async with open_store(config.store.url or data.database) as store:
        engine = await Engine.connect(engine_address, config.engine.namespace, task_queue(store.id))
        gateway, forges = Gateway(config, store), Forges(config, latest_config)
        links = {ssh_host(name): Link(name, host, store) for name, host in config.hosts.items()}
        async with (
            alongside(forever(relay, store, engine)),
            contextlib.aclosing(gateway.upstream),
            contextlib.aclosing(forges),
            contextlib.aclosing(Toolbox(config.tools)) as toolbox,
        ):
            yield Resources(config, data, store, engine, gateway, sandbox, forges, toolbox, links)
