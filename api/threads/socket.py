"""The socket that carries every change of status, log line and message."""

from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import ClassVar

from fastapi import APIRouter, WebSocket

from adapters.event_stream import Event, LogOutput
from adapters.store.event_log import EntryAdded, TaskChanged
from api.app_state import Service, TheService
from api.sockets import Frame, serve_socket
from api.threads.errors import error
from api.threads.prompts import with_short_prompts
from api.threads.views import STATUSES, Message, heading, show, show_entry
from domain.config import ContractName
from domain.task.commands import Annotate
from domain.task.model import Task

router = APIRouter()


@router.websocket("/ws")
async def events(socket: WebSocket, service: TheService) -> None:
    """Sends events about every task."""
    await serve_socket(socket, service, ThreadsDialect(service), error)


class ThreadsDialect:
    """This contract's frames."""

    contract: ClassVar[ContractName] = "threads"

    def __init__(self, service: Service | None = None) -> None:
        self.service = service  # without one, a `task-update` has no prompt

    def greeting(self) -> list[Frame]:
        """Returns no frames: this contract has no greeting."""
        return []

    def answer(self, said: Frame) -> Frame | None:
        """Answers a ping, and ignores anything else."""
        if said.get("type") == "ping":
            return {"type": "pong", "data": {"timestamp": _now()}}
        return None

    def wants(self, event: Event) -> bool:
        """Tells whether the event changes anything that this contract shows."""
        if isinstance(event, TaskChanged):
            if not event.was or event.kind == Annotate.kind:
                return True
            return STATUSES[event.was] != STATUSES[event.task.state]
        if isinstance(event, LogOutput):
            return event.start < event.end
        return True

    async def frames(self, event: Event) -> AsyncIterator[Frame]:
        """Yields a task's update, a thread's message, or a frame for each new line of a log."""
        task = event.task
        match event:
            case TaskChanged():
                yield await self._task_update(task)
            case EntryAdded():
                yield _message_frame(show_entry(task, event.entry))
                if event.message == 0:  # the prompt
                    yield _message_frame(heading(task, event.entry))
            case LogOutput():
                source = {"worker_id": task.alias, "timestamp": _now()}
                for line in event.lines():
                    yield {"type": "log", "data": source | {"content": line}}

    async def _task_update(self, task: Task) -> Frame:
        if self.service:
            (view,) = await with_short_prompts(self.service, [task])
        else:
            view = show(task)
        return {"type": "task-update", "data": view.model_dump(mode="json", exclude_none=True)}


def _message_frame(message: Message) -> Frame:
    return {"type": "thread_message", "data": message.model_dump(mode="json")}


def _now() -> str:
    return datetime.now(UTC).isoformat()
