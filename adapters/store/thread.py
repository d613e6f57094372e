"""Tasks' threads, and the conversations of built-in agents. A key makes adding an item safe to repeat."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, Row, Table, func, insert, select

from adapters.store.database import Database
from adapters.store.schema import conversation_items, thread
from domain.llm.messages import Message
from domain.task.model import Task
from domain.task.thread import Entry, ToolUse
from domain.text import shorten

_INSERT = insert(thread)
_PROMPT_KEY = "message/0"


def add_entries(connection: Connection, task: Task, entries: Mapping[str, Entry]) -> None:
    common = {"task_id": task.id, "attempt": task.attempt_number, "at": time.time()}
    if new := [common | {"key": key} | _columns(one) for key, one in entries.items()]:
        connection.execute(_INSERT, new)


def read_tool(column: str | None) -> ToolUse | None:
    return ToolUse.model_validate_json(column) if column else None


def _columns(entry: Entry) -> dict[str, Any]:
    tool = entry.tool.model_dump_json() if entry.tool else None
    return {"role": entry.role, "text": entry.text, "tool": tool}


def _entry(row: Row[*tuple[Any, ...]]) -> Entry:
    return Entry.model_validate(row._asdict() | {"tool": read_tool(row.tool)})


class Threads:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def add(
        self,
        task: Task,
        entries: Mapping[str, Entry],
        messages: Mapping[str, Message] | None = None,
    ) -> None:
        """`messages` go into the conversation of the task's built-in agent, in the same transaction."""

        def work(connection: Connection) -> None:
            known = _keys(connection, thread, entries, task_id=task.id)
            add_entries(
                connection, task, {key: one for key, one in entries.items() if key not in known}
            )
            known = _keys(
                connection, conversation_items, messages or {}, conversation=conversation_of(task)
            )
            for key, message in (messages or {}).items():
                if key not in known:
                    item = {
                        "conversation": conversation_of(task),
                        "key": key,
                        "message": message.model_dump_json(),
                    }
                    connection.execute(insert(conversation_items), item)

        if entries or messages:
            await self._database.write(work)

    async def entries(self, task: Task, after: int = 0, limit: int = 100) -> list[Entry]:
        query = (
            select(thread)
            .where(thread.c.task_id == task.id, thread.c.id > after)
            .order_by(thread.c.id)
        )
        found = await self._database.read(
            lambda connection: connection.execute(query.limit(limit)).all()
        )
        return [_entry(row) for row in found]

    async def page(self, task: Task, offset: int, limit: int) -> tuple[list[Entry], int]:
        """With how many there are in all."""
        query = (
            select(thread)
            .filter_by(task_id=task.id)
            .order_by(thread.c.id)
            .offset(offset)
            .limit(limit)
        )

        def work(connection: Connection) -> tuple[list[Entry], int]:
            found = [_entry(row) for row in connection.execute(query)]
            return found, connection.scalar(
                select(func.count()).where(thread.c.task_id == task.id)
            ) or 0

        return await self._database.read(work)

    async def latest(self, task: Task, limit: int = 200) -> list[Entry]:
        """Without the prompt."""
        query = select(thread).where(thread.c.task_id == task.id, thread.c.key != _PROMPT_KEY)
        newest = query.order_by(thread.c.id.desc()).limit(limit)
        found = await self._database.read(lambda connection: connection.execute(newest).all())
        return [_entry(row) for row in reversed(found)]

    async def prompt_starts(self, tasks: Sequence[Task], length: int) -> dict[str, str]:
        """Returns the start of each task's prompt, masked, by the task's id.

        It reads the thread's copy, whose size is bounded. A database would load the whole of the original to cut it.
        """
        start = func.substr(thread.c.text, 1, length + 1).label("start")
        wanted = thread.c.task_id.in_([task.id for task in tasks])
        query = select(thread.c.task_id, start).where(wanted, thread.c.key == _PROMPT_KEY)
        found = await self._database.read(lambda connection: connection.execute(query).all())
        return {row.task_id: shorten(row.start, length) for row in found}

    async def conversation(self, task: Task) -> dict[str, Message]:
        query = (
            select(conversation_items)
            .filter_by(conversation=conversation_of(task))
            .order_by(conversation_items.c.id)
        )

        def work(connection: Connection) -> dict[str, Message]:
            return {
                row.key: Message.model_validate_json(row.message)
                for row in connection.execute(query)
            }

        return await self._database.read(work)


def conversation_of(task: Task) -> str:
    return f"task/{task.alias}"


def _keys(
    connection: Connection, table: Table, wanted: Mapping[str, object], **owner: str
) -> set[str]:
    query = select(table.c.key).filter_by(**owner).where(table.c.key.in_(wanted))
    return set(connection.scalars(query)) if wanted else set()
