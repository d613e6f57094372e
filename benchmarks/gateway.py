"""The latency that the gateway adds, beside a bare pass-through, and its memory under open streams."""

import asyncio
import contextlib
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

import aiohttp
import psutil

from adapters.ports import first_free
from tests.support.agent import Agent
from tests.support.provider import config_for
from tests.support.stack import Stack
from tests.support.waiting import eventually

WARM_UP, ROUNDS, PAUSE = 50, 500, 0.005
STREAMS, STREAM_SECONDS = 200, 30
ASK = {"model": "default", "max_tokens": 100, "messages": [{"role": "user", "content": "word " * 400}]}


@contextlib.contextmanager
def server(kind, *arguments):
    port = first_free(0)

    def listening():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([sys.executable, "-m", "benchmarks.servers", kind, str(port), *arguments]) as process:
        try:
            eventually(listening)
            yield f"http://127.0.0.1:{port}/v1"
        finally:
            process.kill()


async def latencies(session, targets):
    times = {name: [] for name in targets}
    for _ in range(WARM_UP + ROUNDS):
        for name, (url, token) in targets.items():
            await asyncio.sleep(PAUSE)  # an agent does not call back to back, and a charge is written after its answer
            began = time.perf_counter()
            async with session.post(url, json=ASK, headers={"Authorization": f"Bearer {token}"}) as response:
                await response.read()
                assert response.status == 200, name
            times[name].append(time.perf_counter() - began)
    direct, *medians = (statistics.median(taken[WARM_UP:]) * 1000 for taken in times.values())
    print(f"{'':28}{'added ms':>10}{'x bare':>8}    (straight to the provider: {direct:.2f} ms)")
    for name, median in zip(list(times)[1:], medians, strict=True):
        print(f"{name:28}{median - direct:10.2f}{(median - direct) / (medians[0] - direct):8.2f}")


async def memory(session, url, token, process):
    received = [0] * STREAMS

    async def stream(number):
        async with session.post(
            url, json=ASK | {"stream": True}, headers={"Authorization": f"Bearer {token}"}
        ) as response:
            async for chunk in response.content.iter_any():
                received[number] += len(chunk)

    readings = [f"{process.memory_info().rss / 2**20:.0f} before"]
    streams = [asyncio.create_task(stream(number)) for number in range(STREAMS)]
    for _ in range(3):
        await asyncio.sleep(STREAM_SECONDS / 3)
        readings.append(f"{process.memory_info().rss / 2**20:.0f} after {sum(received) / 2**20:.0f} MiB relayed")
    assert all(received), "a stream never began"
    assert not any(one.done() for one in streams), "a stream ended early"
    for one in streams:
        one.cancel()
    await asyncio.gather(*streams, return_exceptions=True)
    print(f"Resident MiB with {STREAMS} open streams: {', '.join(readings)}")


async def measure(targets, process):
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:
        await latencies(session, targets)
        await memory(session, *targets["Shiftboss"], process)


def main():
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as running:
        folder, upstream = Path(scratch), running.enter_context(server("provider"))
        bare = running.enter_context(server("bare", upstream, str(folder / "bare.db")))
        config = config_for(SimpleNamespace(url=upstream), more="input_usd_per_mtok = 1\noutput_usd_per_mtok = 1")
        stack = running.enter_context(contextlib.closing(Stack(folder / "stack", config))).up()
        free, capped = Agent(stack, None, folder / "free"), Agent(stack, None, folder / "capped", budget_usd=100)
        ours = f"{stack.url}/v1/chat/completions"
        targets = {
            "direct": (f"{upstream}/chat/completions", ""),
            "bare pass-through": (f"{bare}/chat/completions", ""),
            "Shiftboss": (ours, free.token),
            "Shiftboss, under a budget": (ours, capped.token),
            "Shiftboss, translating": (f"{stack.url}/v1/messages", free.token),
        }
        asyncio.run(measure(targets, psutil.Process(stack.process.pid)))


if __name__ == "__main__":
    main()
