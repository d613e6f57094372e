"""What every harness is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from domain.briefing import Briefing
from domain.config import Agent


@dataclass(frozen=True)
class Turn:
    agent: Agent
    briefing: Briefing
    folder: Path  # for the turn's own files, outside the clone
    environment: Mapping[str, str]


@dataclass(frozen=True)
class Start:
    argv: Sequence[str]
    stdin: Path | None = None
    environment: Mapping[str, str] = field(default_factory=dict)


class Harness(Protocol):
    def __call__(self, turn: Turn) -> Start:
        """Writes the files that the turn needs, and says how to start it."""
