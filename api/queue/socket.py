"""The socket that tells of each task's start, progress and end."""

from collections.abc import AsyncIterator
from datetime import datetime
from typing import Any, ClassVar

from fastapi import APIRouter, WebSocket

from adapters.event_stream import Event
from adapters.store.event_log import EntryAdded, TaskChanged
from api.queue.errors import error
from api.queue.views import STAGES, STATUSES, moment, progress_of, result_of
from api.service import Service, TheService
from api.sockets import Frame, converse
from domain.config import ContractName
from domain.task.model import State
from domain.text import clip

router = APIRouter()

_LONGEST_PROMPT = 64_000
_MOVES = (
    "Assign",
    "Prepared",
    "Began",
    "TurnEnded",
    "Collected",
    "Verified",
    "Outrun",
    "Redeliver",
)


@router.websocket("/ws")
async def events(socket: WebSocket, service: TheService) -> None:
    await converse(socket, service, QueueDialect(service), error)


class QueueDialect:
    contract: ClassVar[ContractName] = "queue"

    def __init__(self, service: Service) -> None:
        self.service = service
        self.tasks: set[str] = set()  # none means all, here and below
        self.kinds: set[str] = set()

    def greeting(self) -> list[Frame]:
        return [_frame("connection_established", {"message": "Connected to Shiftboss"})]

    def answer(self, said: Frame) -> Frame | None:
        if said.get("type") == "ping":
            return _frame("pong", {})
        if said.get("type") != "subscribe":
            return _frame(
                "error", {"message": 'Send a JSON object whose `type` is "ping" or "subscribe".'}
            )
        terms = said | said["data"] if isinstance(said.get("data"), dict) else said
        self.tasks, self.kinds = _names(terms, "taskId", "taskIds"), _names(terms, "events")
        return _frame("subscribed", {"taskIds": sorted(self.tasks), "events": sorted(self.kinds)})

    def wants(self, event: Event) -> bool:
        is_news = isinstance(event, TaskChanged) or (
            isinstance(event, EntryAdded) and bool(event.message)
        )
        return is_news and (
            not self.tasks or not self.tasks.isdisjoint((event.task.id, event.task.alias))
        )

    async def frames(self, event: Event) -> AsyncIterator[Frame]:
        if isinstance(event, EntryAdded):
            news, at = {"task_reply": {"message": event.entry.text}}, event.entry.at
        else:
            assert isinstance(event, TaskChanged)
            news, at = await self._news(event), event.at
        for kind, data in news.items():
            if not self.kinds or kind in self.kinds:
                yield _frame(kind, {"taskId": event.task.id} | data, at)

    async def _news(self, event: TaskChanged) -> dict[str, dict[str, Any]]:
        task, status, news = event.task, STATUSES[event.task.state], dict[str, dict[str, Any]]()
        if task.state is State.RUNNING and event.was is State.ASSIGNED:
            prompt = await self.service.tasks.prompts([task])
            news["task_started"] = {"prompt": clip(prompt.get(task.id, ""), _LONGEST_PROMPT)}
        if status == "running" and event.kind in _MOVES and task.stage in STAGES:
            news["task_progress"] = {
                "progress": progress_of(task),
                "message": STAGES[task.stage][1],
            }
        if task.state.at_rest and event.was and STATUSES[event.was] != status:
            ending: dict[str, Any] = {"duration": task.but(rested_at=event.at).milliseconds}
            if status == "completed":
                result = result_of(task)
                ending["result"] = result.model_dump() | {"filesCreated": len(result.files_created)}
            if status == "failed":
                ending["error"] = task.error or (task.past and task.past[-1].error) or "It failed."
            news[f"task_{status}"] = ending
        return news


def _frame(kind: str, data: dict[str, Any], at: datetime | None = None) -> Frame:
    return {"type": kind, "data": data, "timestamp": moment(at)}


def _names(terms: Frame, *keys: str) -> set[str]:
    given = (terms.get(key) for key in keys)
    return {
        name
        for one in given
        for name in (one if isinstance(one, list) else [one])
        if isinstance(name, str)
    }
