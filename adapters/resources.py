"""What the API and the worker both run on."""

import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass

from adapters.data_folder import DataFolder
from adapters.engine.client import Engine
from adapters.engine.relay import relay
from adapters.git.branch import Branch
from adapters.git.mirror import Mirror
from adapters.git.origin import Origin
from adapters.git.program import Identity
from adapters.store.store import Store, open_store
from adapters.waiting import alongside
from domain.config import Config
from domain.task import Task


@dataclass(frozen=True)
class Resources:
    config: Config
    data: DataFolder
    store: Store
    engine: Engine

    @property
    def identity(self) -> Identity:
        return Identity(self.config.orchestrator.git_user_name, self.config.orchestrator.git_user_email)

    def mirror(self, url: str) -> Mirror:
        return Mirror(self.data.mirror(url))

    def branch(self, task: Task) -> Branch:
        return Branch(task, Origin(self.config.repo_of(task.spec).url), self.mirror(task.spec.address), self.identity)


@contextlib.asynccontextmanager
async def open_resources(config: Config, data: DataFolder, engine_address: str) -> AsyncIterator[Resources]:
    engine = await Engine.connect(engine_address, config.engine.namespace)
    async with open_store(config.store.url or data.database) as store, alongside(relay(store, engine)):
        yield Resources(config, data, store, engine)
