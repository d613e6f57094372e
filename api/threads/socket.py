"""The socket that carries every change of status, log line and message."""

from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import ClassVar

from fastapi import APIRouter, WebSocket

from adapters.event_stream import Event, LogOutput
from adapters.store.event_log import EntryAdded, TaskChanged
from api.service import Service, TheService
from api.sockets import Frame, converse
from api.threads.errors import error
from api.threads.prompts import with_short_prompts
from api.threads.views import STATUSES, heading, show, show_entry
from domain.config import ContractName

router = APIRouter()


@router.websocket("/ws")
async def events(socket: WebSocket, service: TheService) -> None:
    await converse(socket, service, ThreadsDialect(service), error)


class ThreadsDialect:
    contract: ClassVar[ContractName] = "threads"

    def __init__(self, service: Service | None = None) -> None:
        self.service = service  # without one, a `task-update` has no prompt

    def greeting(self) -> list[Frame]:
        return []

    def answer(self, said: Frame) -> Frame | None:
        return (
            {"type": "pong", "data": {"timestamp": _now()}} if said.get("type") == "ping" else None
        )

    def wants(self, event: Event) -> bool:
        if isinstance(event, TaskChanged):
            return (
                not event.was
                or STATUSES[event.was] != STATUSES[event.task.state]
                or event.kind == "Annotate"
            )
        return not isinstance(event, LogOutput) or event.start < event.end

    async def frames(self, event: Event) -> AsyncIterator[Frame]:
        task = event.task
        match event:
            case TaskChanged():
                (shown,) = (
                    await with_short_prompts(self.service, [task]) if self.service else [show(task)]
                )
                yield {
                    "type": "task-update",
                    "data": shown.model_dump(mode="json", exclude_none=True),
                }
            case EntryAdded():
                for message in (
                    show_entry(task, event.entry),
                    *[heading(task, event.entry)] * (event.message == 0),
                ):
                    yield {"type": "thread_message", "data": message.model_dump(mode="json")}
            case LogOutput():
                about = {"worker_id": task.alias, "timestamp": _now()}
                for line in event.lines():
                    yield {"type": "log", "data": about | {"content": line}}


def _now() -> str:
    return datetime.now(UTC).isoformat()
