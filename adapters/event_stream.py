"""The event feed: one reader for each API process, and a bounded buffer for each client.

A buffer never holds a log's text, only where it is. So a burst of any size costs no memory, and loses no line.
"""

import asyncio
import codecs
import contextlib
import re
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from adapters import logs
from adapters.concurrency import pause
from adapters.data_folder import DataFolder
from adapters.store import event_log
from adapters.store.event_log import EntryAdded, TaskChanged
from adapters.store.store import Store
from adapters.store.task_watcher import ANY_TASK
from domain.errors import Unavailable
from domain.task.model import Stage, Task

_LOG_SECONDS, _STORE_SECONDS = 0.025, 0.1
_LONGEST_LINE = 128 * 1024


@dataclass(frozen=True)
class LogOutput:
    """A task's logs have grown. From `start` to `end` its main log has new whole lines, or none."""

    task: Task
    path: Path
    start: int
    end: int

    def lines(self) -> Iterator[str]:
        """A very long one comes in pieces."""
        offset, rest, text = self.start, b"", codecs.getincrementaldecoder("utf-8")("replace")
        while offset < self.end and (
            chunk := logs.read(self.path, offset, min(_LONGEST_LINE // 2, self.end - offset))
        ):
            offset += len(chunk)
            *whole, rest = (rest + chunk).split(b"\n")
            yield from (text.decode(line.removesuffix(b"\r"), final=True) for line in whole)
            if len(rest) > _LONGEST_LINE // 2:
                yield text.decode(rest[:-1])
                rest = rest[-1:]
        if rest:
            yield text.decode(rest, final=True)


Event = TaskChanged | EntryAdded | LogOutput


class FellBehind(Exception):
    """The client's buffer overflowed, so it has missed something."""


@dataclass(eq=False)
class Subscription:
    wants: Callable[[Event], bool]
    room: int
    _events: deque[Event] = field(default_factory=deque)
    _arrived: asyncio.Event = field(default_factory=asyncio.Event)
    _overflowed: bool = False

    def offer(self, event: Event) -> None:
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
        while not self._events:
            if self._overflowed:
                raise FellBehind
            self._arrived.clear()
            await self._arrived.wait()
        return self._events.popleft()


@dataclass
class _Tail:
    task: Task
    path: Path
    checks: Path
    sent: int  # the end of the last whole line
    size: int
    checks_size: int = 0

    def look(self, is_over: bool = False) -> LogOutput | None:
        size, start = logs.size(self.path), self.sent
        checks_size = (
            logs.size(self.checks) if self.task.stage is Stage.VERIFY else self.checks_size
        )
        if (size, checks_size) == (self.size, self.checks_size) and not (is_over and start < size):
            return None
        if start and re.fullmatch(
            rb"[^\n]\n", logs.read(self.path, start - 1, 2)
        ):  # it ends a line that has been sent
            start += 1
        self.sent = size if is_over else logs.end_of_lines(self.path, self.size, size) or start
        self.size, self.checks_size = size, checks_size
        return LogOutput(self.task, self.path, start, self.sent)


class EventStream:
    def __init__(self, store: Store, data: DataFolder, room: int) -> None:
        self._store, self._data, self._room = store, data, room
        self._subscriptions: set[Subscription] = set()
        self._tails: dict[str, _Tail] = {}
        self._bookmark: event_log.Bookmark | None = None  # None while nobody listens
        self._starting, self._wanted = asyncio.Lock(), asyncio.Event()

    @contextlib.asynccontextmanager
    async def subscribe(self, wants: Callable[[Event], bool]) -> AsyncIterator[Subscription]:
        """It gets all that happens once this has returned."""
        self._subscriptions.add(subscription := Subscription(wants, self._room))
        try:
            async with self._starting:
                if self._bookmark is None:
                    await self._start()
            yield subscription
        finally:
            self._subscriptions.remove(subscription)

    async def read(self) -> None:
        while True:
            await self._wanted.wait()
            with self._store.feed.watch(ANY_TASK) as changed:
                read_at = 0.0
                while self._subscriptions:
                    announced = await pause(
                        changed, _LOG_SECONDS if self._tails else _STORE_SECONDS
                    )
                    if announced or time.monotonic() - read_at >= _STORE_SECONDS:
                        with contextlib.suppress(Unavailable):
                            await self._read_store()
                        read_at = time.monotonic()
                    for tail in self._tails.values():
                        self._send(tail.look())
            self._bookmark, self._tails = None, {}
            self._wanted.clear()

    async def _start(self) -> None:
        self._bookmark, at_work = await self._store.database.read(event_log.present)
        for task in at_work:
            size = logs.size(path := self._data.log(task.alias))
            tail = self._follow(
                task, max(task.log_size, logs.end_of_lines(path, task.log_size, size))
            )
            tail.size = size
        self._wanted.set()

    async def _read_store(self) -> None:
        news: list[TaskChanged | EntryAdded] | None = None
        while (bookmark := self._bookmark) and news != []:
            self._bookmark, news = await self._store.database.read(
                lambda link: event_log.since(link, bookmark)
            )
            for event in news:
                if isinstance(event, TaskChanged):
                    self._mind_the_log(event)
                self._send(event)
        # Only now: lines that were sent with one attempt's end can be the next one's, whose start came after it.
        self._tails = {name: tail for name, tail in self._tails.items() if tail.task.stage}

    def _mind_the_log(self, event: TaskChanged) -> None:
        """A stage that prints is announced before its output, and any other after the output before it."""
        task = event.task
        tail = self._tails.get(task.id) or (
            self._follow(task, event.log_size) if task.stage else None
        )
        if tail:
            if task.stage not in (Stage.PREPARE, Stage.RUN):
                self._send(tail.look(is_over=True))
            tail.task = task

    def _follow(self, task: Task, start: int) -> _Tail:
        tail = _Tail(
            task, self._data.log(task.alias), self._data.checks_log(task.alias), start, start
        )
        return self._tails.setdefault(task.id, tail)

    def _send(self, event: Event | None) -> None:
        if event and (
            not event.task.deleted or (isinstance(event, TaskChanged) and event.kind == "Delete")
        ):
            for subscription in self._subscriptions:
                subscription.offer(event)
