"""The base class of every kind of tool, and the outcome of a call."""

from dataclasses import dataclass
from typing import Any

from domain.agents.invocation import as_json
from domain.config import Tool
from domain.llm import messages
from domain.text import storable

LONGEST_OUTPUT = 1 << 20


@dataclass(frozen=True)
class ToolOutcome:
    """The result of a tool call, as the model reads it."""

    text: str
    failed: bool = False

    @classmethod
    def of(cls, output: bytes, failure: str | None = None) -> "ToolOutcome":
        """Builds an outcome from raw output, cut to size. A `failure` goes before the output."""
        text = storable(output[:LONGEST_OUTPUT].decode("utf-8-sig", "replace")).strip()
        if len(output) > LONGEST_OUTPUT:
            text += "\n[… cut at 1 MiB …]"
        if failure:
            return cls(f"{failure} {text}".strip(), failed=True)
        return cls(text)

    @property
    def value(self) -> Any:
        """The text parsed as JSON, or the text itself if it is not JSON."""
        parsed = as_json(self.text)
        return self.text if parsed is None else parsed


class ToolSource:
    """One entry of the config's `[tools]`, which offers one tool or several.

    To add a kind of tool, subclass this and add a line to `toolbox.KINDS`.
    """

    def __init__(self, name: str, settings: Tool) -> None:
        self.name = name
        self.settings = settings

    async def offer(self) -> list[messages.Tool]:
        """Returns the tools to show the model. By default, the entry itself is the one tool."""
        return [
            messages.Tool(
                name=self.name,
                description=self.settings.description,
                parameters=self.settings.parameters,
            )
        ]

    async def call(self, name: str, arguments: dict[str, Any]) -> ToolOutcome:
        """Calls the offered tool of this name. The toolbox handles timeouts and exceptions."""
        raise NotImplementedError

    async def aclose(self) -> None:
        """Releases any connection or process that the source holds."""
