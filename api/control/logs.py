"""A task's log, as it stands or as it grows."""

import asyncio
import base64
from collections.abc import AsyncGenerator
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.responses import PlainTextResponse

from adapters import logs
from adapters.concurrency import in_thread, pause
from adapters.event_stream import Event
from adapters.store.event_log import TaskChanged
from api.authentication import MeantTask
from api.control.views import show
from api.errors import answering, problem
from api.service import Service, TheService
from api.streams import Streamed
from domain.task.model import Stage, Task

router = APIRouter(prefix="/tasks/{id}", route_class=answering(problem))

Offset = Annotated[int, Query(ge=0, lt=2**62, description="Bytes of the log to skip.")]
Checks = Annotated[
    bool, Query(description="The checks' log, instead of the set-up's and the agent's.")
]
Tail = Annotated[int | None, Query(ge=1, description="Start this many lines before the end.")]


@router.get("/logs", response_class=PlainTextResponse)
async def get_log(
    task: MeantTask,
    service: TheService,
    checks: Checks = False,
    offset: Offset = 0,
    tail: Tail = None,
) -> Response:
    path, offset = await _locate(service, task, checks, offset, tail)
    return Streamed(logs.chunks(path, offset), "text/plain")


@router.get(
    "/watch", response_class=Response, responses={200: {"content": {"application/x-ndjson": {}}}}
)
async def watch(
    task: MeantTask,
    service: TheService,
    checks: Checks = False,
    offset: Offset = 0,
    tail: Tail = None,
) -> Response:
    """One JSON object a line, until the task has settled: `{task}` on a change, `{log, offset}` for new output.

    `log` is base64, and `offset` is where to resume after it.
    """
    lines = _watch(service, task.id, *await _locate(service, task, checks, offset, tail))
    return Streamed(lines, "application/x-ndjson")


async def _locate(
    service: Service, task: Task, checks: bool, offset: int, tail: int | None
) -> tuple[Path, int]:
    data = service.resources.data
    path = data.checks_log(task.alias) if checks else data.log(task.alias)
    return path, await in_thread(logs.start_of_last, path, tail) if tail else offset


async def _watch(service: Service, task_id: str, path: Path, offset: int) -> AsyncGenerator[bytes]:
    """The feed only says when to look, so a reader that falls behind just catches up from the file."""
    changed, stale, shown = asyncio.Event(), True, -1

    def nudge(event: Event) -> bool:
        nonlocal stale
        if event.task.id == task_id:
            stale = stale or isinstance(event, TaskChanged)
            changed.set()
        return False

    async with service.live.subscribe(nudge):
        while not service.closing.is_set():
            if stale:
                stale, task = False, await service.tasks.get(task_id)
            news = b""
            if task.version != shown:
                news = b'{"task": %s}\n' % (await show(service, task)).model_dump_json().encode()
            shown = task.version
            # A stage that prints is announced before its output, and any other after the output before it.
            prints = task.stage in (Stage.PREPARE, Stage.RUN) and not task.settled
            if news and prints:
                yield news
            async for chunk in logs.chunks(path, offset):
                offset += len(chunk)
                yield b'{"log": "%s", "offset": %d}\n' % (base64.b64encode(chunk), offset)
            if news and not prints:
                yield news
            if task.settled:
                return
            if not await pause(changed, 1):  # a deleted task makes no more events
                stale = True
