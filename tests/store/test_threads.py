"""Threads and the starts of prompts, on SQLite and on PostgreSQL."""

import contextlib

from sqlalchemy import text

from adapters.store import event_log
from adapters.store.connect import connect
from adapters.store.migrate import migrate
from adapters.store.store import open_store
from domain.task.thread import ToolUse, entry, tool_entry
from tests.store.test_store import add
from tests.support.tasks import a_task


async def test_every_reader_gets_an_entrys_tool_call(store, other):
    task = await add(store)
    bookmark, _ = await other.database.read(event_log.current_state)
    call = tool_entry("$ ls", "run", {"command": "ls é", "options": [1, None]})
    await store.threads.add(task, {"1": call, "2": entry("assistant", "Done")})

    _, news = await other.database.read(lambda link: event_log.since(link, bookmark))
    readings = [
        [said.entry for said in news],
        (await other.threads.entries(task))[1:],
        (await other.threads.page(task, 1, 10))[0],
        await other.threads.latest(task),
    ]
    expected = [ToolUse(name="run", input={"command": "ls é", "options": [1, None]}), None]
    assert [[one.tool for one in entries] for entries in readings] == [expected] * 4


async def test_an_entry_from_before_tool_calls_were_kept_still_reads(location):
    task = a_task()

    def write(connection):
        migrate(connection, "8")
        row = "(id, alias, state, rank, agent, document) VALUES (:id, :id, 'queued', 0, '', :task)"
        values = {"id": task.id, "task": task.model_dump_json()}
        connection.execute(text(f"INSERT INTO tasks {row}"), values)
        row = "(task_id, key, attempt, at, role, text) VALUES (:id, '1.1/0', 1, 0, 'tool', '$ ls')"
        connection.execute(text(f"INSERT INTO thread {row}"), {"id": task.id})

    async with contextlib.aclosing(connect(location)) as old:
        await old.write(write)
    async with open_store(location) as store:
        (found,) = await store.threads.entries(task)
    assert (found.role, found.text, found.tool) == ("tool", "$ ls", None)


async def test_the_starts_of_prompts_are_read_without_the_whole_prompts(store):
    short, long = await add(store, "See https://me:pass@host"), await add(store, "é" * 500_000)
    await store.database.write(lambda link: link.execute(text("DELETE FROM messages")).close())
    starts = await store.threads.prompt_starts([short, long], 30)
    assert starts == {short.id: "See https://***@host", long.id: "é" * 29 + "…"}
