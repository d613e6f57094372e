"""Times a page of the task list, a log's tail, and a log line's way to 200 watchers.

The page is timed in a small and a large store.
"""

import asyncio
import contextlib
import json
import random
import statistics
import tempfile
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from websockets.asyncio.client import connect

from adapters.store import task_rows
from adapters.store.store import open_store
from domain.task.states import State
from tests.support.stack import Stack
from tests.support.tasks import a_task

SIZES, ROUNDS = (1000, 100_000), 100
WATCHERS, LINES = 200, 100
BEGAN = datetime(2026, 1, 1, tzinfo=UTC)
LISTS = (
    "/tasks",
    "/tasks?orderBy=duration&status=failed",
    "/tasks?orderBy=priority",
    "/api/tasks",
    "/api/tasks?sort_by=status",
    "/api/tasks?sort_by=id&status=stopped,failed",
    "/api/tasks?started_after=2026-01-01T00:00:10Z",
)


async def fill(stack, size):
    def add(connection):
        for number in range(size):
            created, state = BEGAN + timedelta(seconds=number), chance.choice(ends)
            task = a_task(id=f"t{number}", priority=chance.choice(["low", "normal", "high"]))
            rested = created + timedelta(seconds=chance.random() * 600)
            task_rows.add(
                connection,
                task.but(alias=f"{number:08x}", state=state, created_at=created, rested_at=rested),
                None,
                None,
            )

    chance, ends = random.Random(1), [State.COMPLETED] * 7 + [State.FAILED] * 2 + [State.STOPPED]
    stack.data.mkdir()
    async with open_store(stack.data / "shiftboss.db") as store:
        await store.database.write(add)


def compare(name, *calls):
    """In turns, so that a slow spell hits both alike."""

    def timed(stack, path):
        began = time.perf_counter()
        stack.http.get(stack.url + path).raise_for_status()
        return (time.perf_counter() - began) * 1000

    small, large = map(
        statistics.median,
        zip(*([timed(*call) for call in calls] for _ in range(ROUNDS)), strict=True),
    )
    print(f"{name:58}{small:8.1f}{large:8.1f}{large / small:8.2f}")


def later_page(stack, path):
    path += "&" if "?" in path else "?"
    page = stack.http.get(stack.url + path).json()
    return f"{path}cursor={page.get('cursor') or page['next_cursor']}"


async def fan_out(stack):
    async def watch(socket):
        delays = []
        while len(delays) < LINES:
            if (frame := json.loads(await socket.recv()))["type"] == "log":
                delays.append((time.time() - float(frame["data"]["content"])) * 1000)
        return delays

    async with contextlib.AsyncExitStack() as sockets:
        url = stack.url.replace("http", "ws", 1) + "/api/ws"
        watchers = [
            await sockets.enter_async_context(connect(url, proxy=None)) for _ in range(WATCHERS)
        ]
        stack.create(f"sleep 1; for _ in $(seq {LINES}); do date +%s.%N; sleep 0.113; done")
        delays = await asyncio.wait_for(asyncio.gather(*map(watch, watchers)), 120)
    last = sorted(map(max, zip(*delays, strict=True)))
    print(
        f"A line reaches the last of {WATCHERS} watchers in {statistics.median(last):.0f} ms "
        f"(slowest {last[-1]:.0f})"
    )


def main():
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as closing:
        stacks = [
            closing.enter_context(contextlib.closing(Stack(Path(scratch, str(size)))))
            for size in SIZES
        ]
        for stack, size in zip(stacks, SIZES, strict=True):
            asyncio.run(fill(stack, size))
            stack.up()
        print(f"{'median ms':58}{SIZES[0]:8,}{SIZES[1]:8,}{'ratio':>8}")
        for path in LISTS:
            compare(path, *((stack, path) for stack in stacks))
            compare("  its second page", *((stack, later_page(stack, path)) for stack in stacks))
        stack = stacks[0]
        (stack.data / "logs").mkdir()
        for alias, size in (("00000001", 20_000), ("00000002", 200_000_000)):
            (stack.data / "logs" / f"{alias}.log").write_bytes((b"x" * 79 + b"\n") * (size // 80))
        compare(
            "tail=20 of 20 KB and of 200 MB",
            *((stack, f"/api/tasks/t{n}/logs?tail=20") for n in (1, 2)),
        )
        asyncio.run(fan_out(stack))


if __name__ == "__main__":
    main()
