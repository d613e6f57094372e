"""Streams events to clients, with one reader per API process and a bounded buffer per client.

A buffer holds only the position of a log's new text, never the text. So a burst of output of any
size costs no memory, and loses no line.
"""

import asyncio
import codecs
import contextlib
import re
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from adapters import logs
from adapters.concurrency import wait_for_event
from adapters.data_folder import DataFolder
from adapters.store import event_log
from adapters.store.event_log import EntryAdded, TaskChanged
from adapters.store.store import Store
from adapters.store.task_watcher import ANY_TASK
from domain.errors import Unavailable
from domain.task.model import Task
from domain.task.states import Stage

_LOG_SECONDS = 0.025
_STORE_SECONDS = 0.1
_LONGEST_LINE = 128 * 1024


@dataclass(frozen=True)
class LogOutput:
    """The event that a task's logs have grown.

    The main log has new whole lines from `start` to `end`. That range is empty if no line has been
    finished, or if only the checks' log has grown.
    """

    task: Task
    path: Path
    start: int
    end: int

    def lines(self) -> Iterator[str]:
        """Yields the new lines. A very long line comes in pieces."""
        offset = self.start
        rest = b""
        decoder = codecs.getincrementaldecoder("utf-8")("replace")
        while offset < self.end:
            chunk = logs.read(self.path, offset, min(_LONGEST_LINE // 2, self.end - offset))
            if not chunk:
                break
            offset += len(chunk)
            *whole_lines, rest = (rest + chunk).split(b"\n")
            for line in whole_lines:
                yield decoder.decode(line.removesuffix(b"\r"), final=True)
            if len(rest) > _LONGEST_LINE // 2:
                yield decoder.decode(rest[:-1])
                rest = rest[-1:]
        if rest:
            yield decoder.decode(rest, final=True)


Event = TaskChanged | EntryAdded | LogOutput


class FellBehind(Exception):
    """The client's buffer overflowed, so the client has missed events."""


@dataclass(eq=False)
class Subscription:
    """One client's buffer, which holds at most `room` of the events that the client wants."""

    wants: Callable[[Event], bool]
    room: int
    _events: deque[Event] = field(default_factory=deque)
    _arrived: asyncio.Event = field(default_factory=asyncio.Event)
    _overflowed: bool = False

    def offer(self, event: Event) -> None:
        """Buffers the event if the client wants it. Adjacent log output is merged."""
        if self._overflowed or not self.wants(event):
            return
        last = self._events[-1] if self._events else None
        if (
            isinstance(last, LogOutput)
            and isinstance(event, LogOutput)
            and (last.path, last.end) == (event.path, event.start)
        ):
            self._events[-1] = LogOutput(event.task, event.path, last.start, event.end)
        elif len(self._events) < self.room:
            self._events.append(event)
        else:
            self._overflowed = True
            self._events.clear()
        self._arrived.set()

    async def next(self) -> Event:
        """Waits for the next event. Raises FellBehind once the buffer has overflowed."""
        while not self._events:
            if self._overflowed:
                raise FellBehind
            self._arrived.clear()
            await self._arrived.wait()
        return self._events.popleft()


@dataclass
class _Tail:
    """How far a running task's logs have been followed."""

    task: Task
    path: Path
    checks: Path
    sent: int  # the end of the last whole line
    size: int
    checks_size: int = 0

    def poll(self, is_over: bool = False) -> LogOutput | None:
        """Returns the output since the last poll. With `is_over`, includes an unfinished line."""
        size = logs.size(self.path)
        start = self.sent
        checks_size = self.checks_size
        if self.task.stage is Stage.VERIFY:
            checks_size = logs.size(self.checks)
        has_grown = size != self.size or checks_size != self.checks_size
        must_flush = is_over and start < size
        if not has_grown and not must_flush:
            return None
        # Skips the newline of a line that was sent before it was finished.
        if start and re.fullmatch(rb"[^\n]\n", logs.read(self.path, start - 1, 2)):
            start += 1
        if is_over:
            self.sent = size
        else:
            self.sent = logs.end_of_lines(self.path, self.size, size) or start
        self.size = size
        self.checks_size = checks_size
        return LogOutput(self.task, self.path, start, self.sent)


class EventStream:
    """The reader that passes the store's events and the logs' growth to all subscribers."""

    def __init__(self, store: Store, data: DataFolder, room: int) -> None:
        self._store = store
        self._data = data
        self._room = room
        self._subscriptions: set[Subscription] = set()
        self._tails: dict[str, _Tail] = {}
        self._bookmark: event_log.Bookmark | None = None  # None while nobody listens
        self._starting = asyncio.Lock()
        self._wanted = asyncio.Event()

    @contextlib.asynccontextmanager
    async def subscribe(self, wants: Callable[[Event], bool]) -> AsyncIterator[Subscription]:
        """Opens a subscription, which gets every wanted event from the start of the block on."""
        subscription = Subscription(wants, self._room)
        self._subscriptions.add(subscription)
        try:
            async with self._starting:
                if self._bookmark is None:
                    await self._start()
            yield subscription
        finally:
            self._subscriptions.remove(subscription)

    async def read(self) -> None:
        """Runs forever, and polls the store and the logs whenever there is a subscriber."""
        while True:
            await self._wanted.wait()
            with self._store.feed.watch(ANY_TASK) as changed:
                read_at = 0.0
                while self._subscriptions:
                    interval = _LOG_SECONDS if self._tails else _STORE_SECONDS
                    announced = await wait_for_event(changed, interval)
                    if announced or time.monotonic() - read_at >= _STORE_SECONDS:
                        with contextlib.suppress(Unavailable):
                            await self._read_store()
                        read_at = time.monotonic()
                    for tail in self._tails.values():
                        self._send(tail.poll())
            self._bookmark = None
            self._tails = {}
            self._wanted.clear()

    async def _start(self) -> None:
        """Starts reading at the present end of the event log and of each running task's log."""
        self._bookmark, running_tasks = await self._store.database.read(event_log.current_state)
        for task in running_tasks:
            path = self._data.log(task.alias)
            size = logs.size(path)
            start = max(task.log_size, logs.end_of_lines(path, task.log_size, size))
            tail = self._follow(task, start)
            tail.size = size
        self._wanted.set()

    async def _read_store(self) -> None:
        """Sends all events that have been stored since the bookmark."""
        while self._bookmark:
            read_on = partial(event_log.since, bookmark=self._bookmark)
            self._bookmark, events = await self._store.database.read(read_on)
            if not events:
                break
            for event in events:
                if isinstance(event, TaskChanged):
                    self._update_tail(event)
                self._send(event)
        # Tails are dropped only after all events. The lines that were sent at one attempt's end
        # can belong to the next attempt, whose start is a later event.
        self._tails = {name: tail for name, tail in self._tails.items() if tail.task.stage}

    def _update_tail(self, event: TaskChanged) -> None:
        """Starts following a task's log when needed, and flushes it when the output is over.

        Clients hear of the prepare and run stages before those stages' output. They hear of any
        other change only after all the output that came before it.
        """
        task = event.task
        tail = self._tails.get(task.id)
        if not tail and task.stage:
            tail = self._follow(task, event.log_size)
        if tail:
            if task.stage not in (Stage.PREPARE, Stage.RUN):
                self._send(tail.poll(is_over=True))
            tail.task = task

    def _follow(self, task: Task, start: int) -> _Tail:
        tail = _Tail(
            task, self._data.log(task.alias), self._data.checks_log(task.alias), start, start
        )
        return self._tails.setdefault(task.id, tail)

    def _send(self, event: Event | None) -> None:
        """Offers the event to all subscribers. Of a deleted task, only the deletion is sent."""
        if event is None:
            return
        is_deletion = isinstance(event, TaskChanged) and event.kind == "Delete"
        if event.task.deleted and not is_deletion:
            return
        for subscription in self._subscriptions:
            subscription.offer(event)
