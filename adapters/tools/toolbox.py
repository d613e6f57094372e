"""An agent's configured tools. Whatever goes wrong with a call is an outcome, for the model to read."""

import asyncio
import logging
import re
from collections.abc import Mapping

from adapters.tools.command import CommandTool
from adapters.tools.http import HttpTool
from adapters.tools.mcp import McpServer
from adapters.tools.tool_source import Outcome, ToolSource
from domain.agents.coder import given_to
from domain.config import Agent, Tool
from domain.errors import BadInput
from domain.llm import messages
from domain.text import plain, redact

KINDS: dict[str, type[ToolSource]] = {"command": CommandTool, "http": HttpTool, "mcp": McpServer}


class Toolbox:
    def __init__(self, tools: Mapping[str, Tool]) -> None:
        self._sources = {
            name: KINDS[settings.kind](name, settings) for name, settings in tools.items()
        }

    async def offer(self, agent: Agent) -> list[messages.Tool]:
        return [tool.but(name=name) for name, (_, tool) in (await self._offered(agent)).items()]

    async def call(self, agent: Agent, call: messages.ToolCall) -> Outcome:
        offered = await self._offered(agent)
        try:
            arguments, (source, tool) = given_to(call, offered), offered[call.name]
        except BadInput as error:
            return Outcome(str(error), failed=True)
        try:
            return await asyncio.wait_for(
                source.call(tool.name, arguments), source.settings.timeout_seconds
            )
        except TimeoutError:
            return Outcome(
                f"It timed out after {source.settings.timeout_seconds:g} s.", failed=True
            )
        except Exception as error:
            return Outcome(f"It failed: {_cause(error)}", failed=True)

    async def aclose(self) -> None:
        for source in self._sources.values():
            await source.aclose()

    async def _offered(self, agent: Agent) -> dict[str, tuple[ToolSource, messages.Tool]]:
        """By the names that the model sees. A server that is away offers nothing, and the agent goes on without it."""
        offered: dict[str, tuple[ToolSource, messages.Tool]] = {}
        for source in (
            self._sources[name] for name in dict.fromkeys(agent.tools) if name in self._sources
        ):
            tools = await self._tools_of(source)
            for tool in tools:
                is_taken = tool.name != source.name and tool.name in (*offered, *agent.tools)
                name = re.sub(
                    r"[^A-Za-z0-9_-]", "_", f"{source.name}__{tool.name}" if is_taken else tool.name
                )
                offered[name[:64]] = source, tool
        return offered

    async def _tools_of(self, source: ToolSource) -> list[messages.Tool]:
        try:
            return await source.offer()
        except Exception as error:
            logging.getLogger("shiftboss").warning(
                "The tool `%s` is away: %s", source.name, _cause(error)
            )
            return []


def _cause(error: BaseException) -> str:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return plain(redact(str(error))) or type(error).__name__
