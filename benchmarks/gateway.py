"""Times what the gateway adds to a call and to a stream, beside LiteLLM's proxy.

It also measures how many calls each can take.
"""

import asyncio
import contextlib
import time
from dataclasses import dataclass
from types import SimpleNamespace

import aiohttp
import psutil

from benchmarks import peers
from benchmarks.figures import in_turns, ratio, scaled, show, table
from benchmarks.processes import MIB, resident_mib, scratch, server, shiftboss
from benchmarks.servers import CHUNKS
from tests.support.agent import Agent
from tests.support.provider import config_for
from tests.support.waiting import eventually

WARM_UP, ROUNDS = 20, 200
# An agent does not call back to back, and both gateways do their accounts after the answer.
PAUSE = 0.01
CONNECTIONS, BURSTS, BURST_SECONDS = 32, 2, 2
STREAM_ROUNDS = {"at-once": 9, "paced": 11}
OPEN_STREAMS, OPEN_SECONDS = 200, 9


@dataclass
class Target:
    session: aiohttp.ClientSession
    url: str
    token: str = "none"
    calls: int = 0

    def post(self, stream=None):
        self.calls += 1
        messages = [{"role": "user", "content": f"{stream or 'plain'} " + "word " * 400}]
        ask = {"model": "default", "max_tokens": 1000, "messages": messages, "stream": bool(stream)}
        return self.session.post(
            self.url, json=ask, headers={"Authorization": f"Bearer {self.token}"}
        )

    async def call(self, stream=None):
        began = time.perf_counter()
        async with self.post(stream) as response:
            answer = await response.read()
        taken = time.perf_counter() - began
        assert response.status == 200, (self.url, answer)
        assert answer.count(b"Hello") == (CHUNKS if stream else 1), (self.url, answer)
        return taken * 1000

    async def rate(self):
        async def connection():
            while time.perf_counter() < began + BURST_SECONDS:
                await self.call()

        began, before = time.perf_counter(), self.calls
        await asyncio.gather(*(connection() for _ in range(CONNECTIONS)))
        return (self.calls - before) / (time.perf_counter() - began)


def compare(run, targets):
    def medians(names, work, *rounds, **options):
        return in_turns(
            {name: lambda name=name: run(work(targets[name])) for name in names}, *rounds, **options
        )

    def added(title, times):
        direct = times.pop("direct")
        times = {name: taken - direct for name, taken in times.items()}
        table(
            f"Added to {title}, which takes {direct:.2f} ms straight to the provider", times, "ms"
        )
        return times

    times = added("a 2 KB call", medians(targets, Target.call, ROUNDS, WARM_UP, pause=PAUSE))
    ratio(times, "bare pass-through")
    ratio(times, "LiteLLM", at_most=1 / 8)
    rates = medians(("bare pass-through", "LiteLLM", "Shiftboss"), Target.rate, BURSTS, pause=0.5)
    table(f"Calls over {CONNECTIONS} connections", rates, "a second")
    ratio(rates, "LiteLLM", at_least=10)
    for kind, rounds in STREAM_ROUNDS.items():
        times = medians(
            ("direct", "LiteLLM", "Shiftboss"),
            lambda it, kind=kind: it.call(kind),
            rounds,
            pause=0.1,
        )
        ratio(
            added(f"a stream of {CHUNKS} chunks, {kind.replace('-', ' ')}", times),
            "LiteLLM",
            at_most=1 / 25,
        )


async def memory(target, process):
    received = [0] * OPEN_STREAMS

    async def stream(number):
        async with target.post("long") as response:
            async for chunk in response.content.iter_any():
                received[number] += len(chunk)

    table(
        f"Resident memory with {OPEN_STREAMS} open streams",
        {"before": resident_mib([process])},
        "MiB",
    )
    streams = [asyncio.create_task(stream(number)) for number in range(OPEN_STREAMS)]
    async with asyncio.timeout(60):
        while not all(received):
            await asyncio.sleep(0.1)
    for _ in range(3):
        await asyncio.sleep(scaled(OPEN_SECONDS) / 3)
        show(f"after {sum(received) / MIB:.0f} MiB relayed", resident_mib([process]), "MiB")
    assert not any(one.done() for one in streams), "a stream ended early"
    for one in streams:
        one.cancel()
    await asyncio.gather(*streams, return_exceptions=True)


async def open_session():
    return aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=2))


def main():
    print(f"LiteLLM {peers.VERSIONS['litellm']}, with one worker and no database")
    with scratch() as (folder, running):
        upstream = running.enter_context(server(folder, "provider")) + "/v1"
        bare = running.enter_context(server(folder, "bare", upstream, folder / "bare.db"))
        litellm = running.enter_context(peers.litellm(folder / "litellm", upstream))
        config = config_for(
            SimpleNamespace(url=upstream), more="input_usd_per_mtok = 1\noutput_usd_per_mtok = 1"
        )
        stack = running.enter_context(shiftboss(folder / "stack", config)).up()
        free = running.enter_context(contextlib.closing(Agent(stack, None, folder / "free")))
        capped = running.enter_context(
            contextlib.closing(Agent(stack, None, folder / "capped", budget_usd=100))
        )
        run = running.enter_context(asyncio.Runner()).run
        session, chat = run(open_session()), "/v1/chat/completions"
        running.callback(lambda: run(session.close()))
        targets = {
            "direct": Target(session, f"{upstream}/chat/completions"),
            "bare pass-through": Target(session, bare + chat),
            "Shiftboss": Target(session, stack.url + chat, free.token),
            "Shiftboss, under a budget": Target(session, stack.url + chat, capped.token),
            "Shiftboss, translating": Target(session, f"{stack.url}/v1/messages", free.token),
            "LiteLLM": Target(session, litellm + chat, peers.LITELLM_KEY),
        }
        compare(run, targets)
        for agent in (free, capped):  # every call is in the ledger
            calls = sum(target.calls for target in targets.values() if target.token == agent.token)
            eventually(
                lambda agent=agent, calls=calls: stack.get(agent.task)["usage"]["calls"] == calls,
                10,
            )
        run(memory(targets["Shiftboss"], psutil.Process(stack.process.pid)))


if __name__ == "__main__":
    main()
