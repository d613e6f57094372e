"""The socket that reports each task's start, progress and end."""

from collections.abc import AsyncIterator
from datetime import datetime
from typing import Any, ClassVar

from fastapi import APIRouter, WebSocket

from adapters.event_stream import Event
from adapters.store.event_log import EntryAdded, TaskChanged
from api.app_state import Service, TheService
from api.queue.errors import error
from api.queue.views import STAGES, STATUSES, format_time, progress_of, result_of
from api.sockets import Frame, serve_socket
from domain.config import ContractName
from domain.task import commands
from domain.task.states import State
from domain.text import clip, hide

router = APIRouter()

_LONGEST_PROMPT = 64_000
# The kinds of event after which a running task's progress is reported.
_PROGRESS_KINDS = (
    commands.Assign.kind,
    commands.Prepared.kind,
    commands.MemberStarted.kind,
    commands.TurnEnded.kind,
    commands.Collected.kind,
    commands.Verified.kind,
    commands.BranchMoved.kind,
    commands.Redeliver.kind,
)


@router.websocket("/ws")
async def events(socket: WebSocket, service: TheService) -> None:
    """Sends events about every task, or about those that the client subscribes to."""
    await serve_socket(socket, service, QueueDialect(service), error)


class QueueDialect:
    """This contract's frames, and one client's subscription."""

    contract: ClassVar[ContractName] = "queue"

    def __init__(self, service: Service) -> None:
        self.service = service
        # What the client has subscribed to. An empty set means everything.
        self.tasks: set[str] = set()
        self.kinds: set[str] = set()

    def greeting(self) -> list[Frame]:
        """Returns the frame that confirms the connection."""
        return [_frame("connection_established", {"message": "Connected to Shiftboss"})]

    def answer(self, said: Frame) -> Frame | None:
        """Answers a ping, or replaces the subscription."""
        match said.get("type"):
            case "ping":
                return _frame("pong", {})
            case "subscribe":
                return self._subscribe(said)
        advice = 'Send a JSON object whose `type` is "ping" or "subscribe".'
        return _frame("error", {"message": advice})

    def wants(self, event: Event) -> bool:
        """Tells whether the event is a change of, or a reply to, a task that the client follows."""
        is_reply = isinstance(event, EntryAdded) and bool(event.message)
        if not (is_reply or isinstance(event, TaskChanged)):
            return False
        return not self.tasks or event.task.id in self.tasks or event.task.alias in self.tasks

    async def frames(self, event: Event) -> AsyncIterator[Frame]:
        """Yields the event's frames, of the kinds that the client has subscribed to."""
        if isinstance(event, EntryAdded):
            data_by_kind = {"task_reply": {"message": event.entry.text}}
            at = event.entry.at
        else:
            assert isinstance(event, TaskChanged)
            data_by_kind = await self._describe_change(event)
            at = event.at
        for kind, data in data_by_kind.items():
            if not self.kinds or kind in self.kinds:
                yield _frame(kind, {"taskId": event.task.id} | data, at)

    def _subscribe(self, request: Frame) -> Frame:
        # Clients put the filters either at the top of the frame or under `data`.
        if isinstance(request.get("data"), dict):
            request = request | request["data"]
        self.tasks = _strings(request.get("taskId")) | _strings(request.get("taskIds"))
        self.kinds = _strings(request.get("events"))
        return _frame("subscribed", {"taskIds": sorted(self.tasks), "events": sorted(self.kinds)})

    async def _describe_change(self, event: TaskChanged) -> dict[str, dict[str, Any]]:
        """Returns the data of each frame that the change calls for, by the frame's kind."""
        task = event.task
        status = STATUSES[task.state]
        frames: dict[str, dict[str, Any]] = {}
        if task.state is State.RUNNING and event.was is State.ASSIGNED:
            prompts = await self.service.tasks.prompts([task])
            prompt = hide(prompts.get(task.id, ""), self.service.config.secrets_of(task.spec))
            frames["task_started"] = {"prompt": clip(prompt, _LONGEST_PROMPT)}
        if status == "running" and event.kind in _PROGRESS_KINDS and task.stage in STAGES:
            _, message = STAGES[task.stage]
            frames["task_progress"] = {"progress": progress_of(task), "message": message}
        if task.state.at_rest and event.was and STATUSES[event.was] != status:
            frames[f"task_{status}"] = _describe_ending(event)
        return frames


def _describe_ending(event: TaskChanged) -> dict[str, Any]:
    task = event.task
    data: dict[str, Any] = {"duration": task.but(rested_at=event.at).milliseconds}
    match STATUSES[task.state]:
        case "completed":
            result = result_of(task)
            data["result"] = result.model_dump() | {"filesCreated": len(result.files_created)}
        case "failed":
            last_attempts_error = task.past[-1].error if task.past else None
            data["error"] = task.error or last_attempts_error or "It failed."
    return data


def _frame(kind: str, data: dict[str, Any], at: datetime | None = None) -> Frame:
    return {"type": kind, "data": data, "timestamp": format_time(at)}


def _strings(value: object) -> set[str]:
    """Returns the strings in a filter, which a client may give as one value or as a list."""
    items = value if isinstance(value, list) else [value]
    return {item for item in items if isinstance(item, str)}
