"""Holds the state that all routes share, and hands it to them as a FastAPI dependency."""

import asyncio
import copy
import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Annotated

from fastapi import Depends
from starlette.requests import HTTPConnection

from adapters.dependencies import HasRepos, HasWorker
from adapters.event_stream import Event, EventStream, Subscription
from adapters.resources import Resources
from adapters.store import listing
from api.failed_sign_ins import FailedSignIns
from api.open_requests import OpenRequests
from domain.config import Config
from domain.task.model import Task
from domain.task.parts import Operation
from domain.task.request import NewTask
from domain.values import Value
from services import operations, task_creation, task_lookup, waiting
from services.principals import OPERATOR, Principal, Stranger
from services.rights import can_see


class Service:
    """The app's state: the adapters that routes read from, or pass to a use case in `services`.

    Each request gets a shallow copy, whose `caller` is nobody until the request is authenticated.
    """

    def __init__(self, resources: Resources) -> None:
        self.resources = resources
        self.data = resources.data
        self.store = resources.store
        self.tasks = resources.store.tasks
        self.engine = resources.engine
        self.gateway = resources.gateway
        self.sandbox = resources.sandbox
        self.forges = resources.forges
        self.repos: HasRepos = resources
        self.worker: HasWorker = resources
        # The task behind each token that has recently called a model.
        self.model_callers: dict[str, Task] = {}
        # Set at shutdown. It ends long waits, so that they do not delay the shutdown.
        self.closing = asyncio.Event()
        self.live = EventStream(self.store, self.data, self.config.limits.socket_events)
        self.started_at = time.monotonic()
        self.open_requests = OpenRequests(self.store.keys)
        self.failed_sign_ins = FailedSignIns()
        self.caller: Principal = OPERATOR

    @property
    def config(self) -> Config:
        """The config as of the last reload, also for a socket that was opened before it."""
        return self.resources.config

    async def find(self, name: str) -> Task:
        """Returns the task with that id or alias. Raises `NotFound` unless the caller sees it."""
        return await task_lookup.find(self.store, self.caller, name)

    async def find_by_prefix(self, name: str) -> Task:
        """Returns the task whose id or alias is, or starts with, the name. Raises `NotFound`."""
        return await task_lookup.find_by_prefix(self.store, self.caller, name)

    async def page(self, query: listing.Query) -> listing.Page:
        """Returns a page of the tasks that the caller sees."""
        return await task_lookup.list_tasks(self.store, self.caller, query)

    def subscribe(
        self, wants: Callable[[Event], bool]
    ) -> AbstractAsyncContextManager[Subscription]:
        """Opens a subscription to the wanted events of the tasks that the caller sees."""
        return self.live.subscribe(
            lambda event: can_see(self.caller, event.task.spec.repo_id) and wants(event)
        )

    async def wait(
        self, name: str, seconds: float, holds: Callable[[Task], bool] = lambda task: task.settled
    ) -> Task:
        """Returns the task once `holds` is true of it, or as it is when the time is up."""
        return await waiting.wait_for_task(self.store, self.closing, name, seconds, holds)

    async def prepared(self, task: Task) -> Task:
        """Returns the task once its branch has been made."""
        return await waiting.wait_until_prepared(self.store, self.closing, task)

    async def require_worker(self, remedy: str = waiting.START_A_WORKER) -> None:
        """Raises `Unavailable` unless a worker is running."""
        await waiting.require_worker(self.store, remedy)

    # The methods below serve Python callers, who act as the operator. A route calls the use case
    # itself, with the principal that it has authenticated.

    async def create(
        self, request: NewTask, idempotency_key: str | None = None, as_sent: Value | None = None
    ) -> Task:
        """Submits a task."""
        return await task_creation.submit_task(self, OPERATOR, request, idempotency_key, as_sent)

    async def merge(self, task: Task) -> Task:
        """Merges the task's branch into its base."""
        return await operations.merge(self.store, OPERATOR, task)

    async def send_on(self, task: Task, errand: Operation) -> Task:
        """Runs the task's checks again, or deletes its branch from the origin."""
        return await operations.run_operation(self.store, OPERATOR, task, errand)

    async def open_pull(self, task: Task) -> Task:
        """Opens a pull request for the task."""
        return await operations.open_pull_request(self.store, self.forges, OPERATOR, task)


# Every dependency is async, because FastAPI runs any other kind in a thread.
async def _get_service(request: HTTPConnection) -> Service:
    service: Service = copy.copy(request.app.state.service)
    service.caller = Stranger()
    return service


TheService = Annotated[Service, Depends(_get_service)]
# For a handler that Python code may also call without a service.
OptionalService = Annotated[Service | None, Depends(_get_service)]
