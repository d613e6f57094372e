"""What any contract can do with tasks."""

import asyncio
import hashlib
from collections.abc import Callable
from typing import Annotated

from fastapi import Depends, Request

from adapters.resources import Resources
from adapters.store.tasks import Once
from adapters.submission import draft_task
from adapters.waiting import alongside, first_of
from domain.commands import Merge
from domain.errors import Refusal, Unauthorized, Unavailable
from domain.machine import mergeable
from domain.request import NewTask
from domain.task import Stage, Task

_PREPARING_SECONDS = 120


class Service:
    def __init__(self, resources: Resources) -> None:
        self.resources, self.config, self.tasks = resources, resources.config, resources.store.tasks
        self.model_callers: dict[str, Task] = {}  # by token
        self.closing = asyncio.Event()  # ends long waits, so that they do not hold up a shutdown

    async def create(self, request: NewTask, idempotency_key: str | None = None) -> Task:
        alias = request.own_alias or await self.tasks.unused_alias()
        task = draft_task(request, self.config, self.resources.data, alias)
        once = None
        if idempotency_key:
            once = Once(_digest(idempotency_key), _digest(request.model_dump_json()))
        return await self.tasks.create(task, request.prompt, most_open=self.config.limits.open_tasks, once=once)

    async def wait(self, name: str, seconds: float, holds: Callable[[Task], bool] = lambda task: task.settled) -> Task:
        """The task once it has settled, or as it is when the time is up."""
        task = await self.tasks.get(name)
        if holds(task) or not seconds:
            return task
        async with alongside(self.tasks.until(task.id, holds)) as held, alongside(self.closing.wait()) as closing:
            await first_of(held, closing, timeout=seconds)
            return held.result() if held.done() else await self.tasks.get(task.id)

    async def prepared(self, task: Task) -> Task:
        """A member gets its token at once, and may use it before the branch has been made."""
        if task.stage is not Stage.PREPARE:
            return task
        task = await self.wait(task.id, _PREPARING_SECONDS, lambda now: now.stage is not Stage.PREPARE)
        if task.stage is Stage.PREPARE:
            raise Unavailable("The task's branch is still being made. Try again.")
        if task.stage is not Stage.RUN:
            raise Unauthorized(f"The attempt has ended. {task.error or (task.hold and task.hold.reason) or ''}".strip())
        return task

    async def merge(self, name: str) -> Task:
        mergeable(await self.tasks.get(name))
        await self.require_worker()
        task = await self.tasks.command(name, Merge())
        async with alongside(self.tasks.until(task.id, lambda task: not task.merging)) as merged:
            while not (await asyncio.wait([merged], timeout=1))[0]:
                await self.require_worker("The merge goes on when one is back.")
            task = merged.result()
        if task.merge_error:
            raise Refusal(task.merge_error)
        return task

    async def require_worker(self, remedy: str = "Start one with `shiftboss worker`.") -> None:
        if not await self.resources.store.presence.any_alive("worker"):
            raise Unavailable(f"No worker is running. {remedy}")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


TheService = Annotated[Service, Depends(_service)]
