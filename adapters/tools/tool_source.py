"""What every kind of tool is."""

from dataclasses import dataclass
from typing import Any

from domain.agents.invocation import as_json
from domain.config import Tool
from domain.llm import messages
from domain.text import storable

LONGEST_OUTPUT = 1 << 20


@dataclass(frozen=True)
class Outcome:
    text: str
    failed: bool = False

    @classmethod
    def of(cls, output: bytes, failure: str | None = None) -> "Outcome":
        text = storable(output[:LONGEST_OUTPUT].decode("utf-8-sig", "replace")).strip()
        text += "\n[… cut at 1 MiB …]" * (len(output) > LONGEST_OUTPUT)
        return cls(f"{failure} {text}".strip(), failed=True) if failure else cls(text)

    @property
    def value(self) -> Any:
        parsed = as_json(self.text)
        return self.text if parsed is None else parsed


class ToolSource:
    """One entry of the config, which offers one tool or several."""

    def __init__(self, name: str, settings: Tool) -> None:
        self.name, self.settings = name, settings

    async def offer(self) -> list[messages.Tool]:
        return [
            messages.Tool(
                name=self.name,
                description=self.settings.description,
                parameters=self.settings.parameters,
            )
        ]

    async def call(self, name: str, arguments: dict[str, Any]) -> Outcome:
        raise NotImplementedError

    async def aclose(self) -> None:
        pass
