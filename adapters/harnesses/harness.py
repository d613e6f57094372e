"""What every harness is. Drivers load this beside each running agent, so it imports nothing heavy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    from domain.briefing import Briefing
    from domain.config import Agent, Model


@dataclass(frozen=True)
class Turn:
    agent: Agent
    model: Model | None
    login: bool
    briefing: Briefing
    session: str | None  # the agent's own name for its conversation so far
    folder: Path  # for the turn's own files, outside the clone
    environment: Mapping[str, str]


@dataclass(frozen=True)
class Login:
    """The folder where a CLI keeps the user's login, and much else."""

    name: str  # in HOME
    folder: Path
    guarded: Sequence[str]  # what the user's own CLI would later obey. A name that ends in a slash is a folder.
    private: Sequence[str]  # the user's other conversations


@dataclass(frozen=True)
class Start:
    argv: Sequence[str]
    stdin: Path | None = None
    environment: Mapping[str, str] = field(default_factory=dict)
    readable: Sequence[Path] = ()
    keep: Sequence[str] = ()  # folders in its HOME that the task's next attempt gets again
    login: Login | None = None


class Harness(Protocol):
    def __call__(self, turn: Turn) -> Start:
        """Writes the files that the turn needs, and says how to start it."""
