"""Small Protocols by which a function says what it needs.

`Resources` satisfies them all, but only the wiring knows that class. A module that needs several
combines them in a Protocol of its own.
"""

from pathlib import Path
from typing import Protocol

from adapters.data_folder import DataFolder
from adapters.engine.client import Engine
from adapters.forges.registry import Forges
from adapters.git.branch import Branch
from adapters.git.mirror import Mirror
from adapters.git.origin import Origin
from adapters.git.runner import Identity
from adapters.llm.gateway import Gateway
from adapters.network.planning import NetworkPlanner
from adapters.sandbox.sandbox import Sandbox
from adapters.store.store import Store
from adapters.tools.toolbox import Toolbox
from adapters.worker_identity import WorkerIdentity
from domain.config import Config, Repo
from domain.task.model import Task
from domain.workflow_details import Describer
from domain.workflow_types import TaskReport


class HasConfig(Protocol):
    @property
    def config(self) -> Config: ...


class HasStore(Protocol):
    @property
    def store(self) -> Store: ...


class HasDataFolder(Protocol):
    @property
    def data(self) -> DataFolder: ...


class HasEngine(Protocol):
    @property
    def engine(self) -> Engine: ...


class HasGateway(Protocol):
    @property
    def gateway(self) -> Gateway: ...


class HasSandbox(Protocol):
    @property
    def sandbox(self) -> Sandbox: ...

    @property
    def networks(self) -> NetworkPlanner: ...


class HasForges(Protocol):
    @property
    def forges(self) -> Forges: ...


class HasToolbox(Protocol):
    @property
    def toolbox(self) -> Toolbox: ...


class HasRepos(Protocol):
    """Opens origins, their mirrors, and tasks' branches."""

    @property
    def identity(self) -> Identity: ...

    def mirror(self, url: str) -> Mirror: ...

    def origin(self, repo: Repo) -> Origin: ...

    def branch(self, task: Task) -> Branch: ...


class HasWorker(Protocol):
    """Knows which worker this process is, and which worker each attempt belongs to."""

    @property
    def station(self) -> WorkerIdentity: ...

    @property
    def own_api(self) -> str | None: ...

    @property
    def free_bytes(self) -> int: ...

    @property
    def describer(self) -> Describer: ...

    def progress(self, task: Task) -> TaskReport: ...

    def queue_of(self, worker: str | None) -> str | None: ...

    def site_of(self, task: Task) -> Path | None: ...
