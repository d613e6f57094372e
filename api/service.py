"""What any contract can do with tasks."""

import asyncio
import hashlib
import time
from collections.abc import Callable
from typing import Annotated

from fastapi import Depends
from starlette.requests import HTTPConnection

from adapters.concurrency import alongside, first_of
from adapters.event_stream import EventStream
from adapters.resources import Resources
from adapters.store.task_rows import no_such_task
from adapters.store.tasks import IdempotencyKey
from domain.errors import Refusal, Unauthorized, Unavailable
from domain.task.commands import Command, Merge, Redeliver, StartOperation
from domain.task.model import Operation, Stage, Task
from domain.task.request import NewTask
from domain.task.state_machine import mergeable
from domain.values import Value
from services.submission import draft_task

_PREPARING_SECONDS = 120


class Service:
    def __init__(self, resources: Resources) -> None:
        self.resources, self.config, self.tasks = resources, resources.config, resources.store.tasks
        self.model_callers: dict[str, Task] = {}  # by token
        self.closing = asyncio.Event()  # ends long waits, so that they do not hold up a shutdown
        self.live = EventStream(resources.store, resources.data, self.config.limits.socket_events)
        self.started_at = time.monotonic()

    async def find(self, name: str) -> Task:
        if (task := await self.tasks.get(name)).deleted:
            raise no_such_task(name)
        return task

    async def create(
        self, request: NewTask, idempotency_key: str | None = None, as_sent: Value | None = None
    ) -> Task:
        alias = request.own_alias or await self.tasks.unused_alias()
        task = draft_task(request, self.config, self.resources.data, alias)
        once = None
        if idempotency_key:
            once = IdempotencyKey(
                _digest(idempotency_key), _digest((as_sent or request).model_dump_json())
            )
        return await self.tasks.create(
            task, request.prompt, most_open=self.config.limits.open_tasks, once=once
        )

    async def wait(
        self, name: str, seconds: float, holds: Callable[[Task], bool] = lambda task: task.settled
    ) -> Task:
        """The task once it has settled, or as it is when the time is up."""
        task = await self.tasks.get(name)
        if holds(task) or not seconds:
            return task
        async with (
            alongside(self.tasks.until(task.id, holds)) as held,
            alongside(self.closing.wait()) as closing,
        ):
            await first_of(held, closing, timeout=seconds)
            return held.result() if held.done() else await self.tasks.get(task.id)

    async def prepared(self, task: Task) -> Task:
        """A member gets its token at once, and may use it before the branch has been made."""
        if task.stage is not Stage.PREPARE:
            return task
        task = await self.wait(
            task.id, _PREPARING_SECONDS, lambda now: now.stage is not Stage.PREPARE
        )
        if task.stage is Stage.PREPARE:
            raise Unavailable("The task's branch is still being made. Try again.")
        if task.stage is not Stage.RUN:
            raise Unauthorized(
                f"The attempt has ended. {task.error or (task.hold and task.hold.reason) or ''}".strip()
            )
        return task

    async def merge(self, task: Task) -> Task:
        mergeable(task)
        task = await self._see_through(task, Merge(), lambda now: not now.merging)
        return _unless(task.merge_error, task)

    async def send_on(self, task: Task, errand: Operation) -> Task:
        task = await self._see_through(
            task, StartOperation(errand=errand), lambda now: not now.errand
        )
        return _unless(task.errand_error, task)

    async def open_pull(self, task: Task) -> Task:
        if task.open_pull:
            return task
        if not self.resources.forges.project_of(task):
            raise Refusal(
                f"The repo of task {task.alias} is on no configured forge. Add one under [forges]."
            )
        task = await self._see_through(
            task,
            Redeliver(pull_request=True, from_now_on=True),
            lambda now: now.stage in (None, Stage.CLEAN),
        )
        why_not = (
            (task.hold and f"{task.hold.reason} It is tried again.")
            or task.error
            or f"It is {task.state}."
        )
        return _unless(None if task.pull and not task.error and not task.hold else why_not, task)

    async def _see_through(
        self, task: Task, command: Command, is_over: Callable[[Task], bool]
    ) -> Task:
        await self.require_worker()
        await self.tasks.command(task.id, command)
        async with alongside(self.tasks.until(task.id, is_over)) as over:
            while not (await asyncio.wait([over], timeout=1))[0]:
                await self.require_worker("It goes on when one is back.")
            return over.result()

    async def require_worker(self, remedy: str = "Start one with `shiftboss worker`.") -> None:
        if not await self.resources.store.presence.any_alive("worker"):
            raise Unavailable(f"No worker is running. {remedy}")


def _unless(error: str | None, task: Task) -> Task:
    if error or task.deleted:
        raise Refusal(error or f"Task {task.alias} has been deleted.")
    return task


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


async def _service(request: HTTPConnection) -> Service:
    service: Service = request.app.state.service
    return service


TheService = Annotated[Service, Depends(_service)]
