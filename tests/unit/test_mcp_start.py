"""How long an agent waits for an MCP server to start, and what it gets from one that is late."""

import asyncio
import contextlib
import shlex
import sys
from pathlib import Path

from adapters.tools import mcp
from adapters.tools.toolbox import Toolbox
from domain.config import Agent, Tool

AGENT = Agent(harness="builtin", tools=["counter"])
SERVER = shlex.join([sys.executable, str(Path(__file__).parents[1] / "support" / "mcp_server.py")])


def toolbox_for(script, timeout_seconds):
    tool = Tool(
        kind="mcp", command=["sh", "-c", script], only="add", timeout_seconds=timeout_seconds
    )
    return contextlib.aclosing(Toolbox({"counter": tool}))


async def offered(toolbox):
    return [tool.name for tool in await toolbox.offer(AGENT)]


async def test_a_late_server_offers_its_tools_as_soon_as_it_is_up(monkeypatch, gate):
    monkeypatch.setattr(mcp, "_LEAST_START_SECONDS", 0)
    async with toolbox_for(f"{gate}; exec {SERVER}", timeout_seconds=0.01) as toolbox:
        assert await offered(toolbox) == []
        gate.open()
        async with asyncio.timeout(90):
            while not await offered(toolbox):
                await asyncio.sleep(0.05)
    assert gate.arrivals == 1


async def test_a_long_timeout_gives_the_server_as_long_to_start(monkeypatch):
    monkeypatch.setattr(mcp, "_LEAST_START_SECONDS", 0)
    async with toolbox_for(f"exec {SERVER}", timeout_seconds=300) as toolbox:
        assert await offered(toolbox) == ["add"]


async def test_a_short_timeout_for_calls_does_not_cut_the_start_short(monkeypatch):
    monkeypatch.setattr(mcp, "_LEAST_START_SECONDS", 300)
    delay_each_request = 'while read -r line; do sleep 1.5; printf "%s\\n" "$line"; done'
    async with toolbox_for(f"{delay_each_request} | {SERVER}", timeout_seconds=0.01) as toolbox:
        assert await offered(toolbox) == ["add"]
