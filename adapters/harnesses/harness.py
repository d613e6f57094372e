"""What every harness is. Harnesses run on any host, so they use the standard library only."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

_LONGEST_CONVERSATION = 240_000  # tokens. A little further on, OpenAI's prices double.


@dataclass(frozen=True)
class TurnModel:
    name: str
    context_tokens: int | None
    max_output_tokens: int | None
    default_output: int

    @property
    def compact_at(self) -> int:
        """The number of tokens at which an agent should compact its conversation."""
        return min((self.context_tokens or _LONGEST_CONVERSATION) * 4 // 5, _LONGEST_CONVERSATION)


@dataclass(frozen=True)
class Turn:
    command: Sequence[str]
    model: TurnModel | None
    login: bool
    prompt: str
    whole: str  # all that an agent with no memory of the task needs
    sequel: str  # for an agent that resumes its own conversation
    session: str | None  # the agent's own name for that conversation
    folder: Path  # for the turn's own files, outside the clone
    environment: Mapping[str, str]


@dataclass(frozen=True)
class Login:
    """The folder where a CLI keeps the user's login, and much else."""

    name: str  # in HOME
    folder: Path
    guarded: Sequence[
        str
    ]  # what the user's own CLI would later obey. A name that ends in a slash is a folder.
    private: Sequence[str]  # the user's other conversations


@dataclass(frozen=True)
class AgentCommand:
    argv: Sequence[str]
    stdin: Path | None = None
    environment: Mapping[str, str] = field(default_factory=dict)
    readable: Sequence[Path] = ()
    keep: Sequence[str] = ()  # folders in its HOME that the task's next attempt gets again
    login: Login | None = None


class Harness(Protocol):
    def __call__(self, turn: Turn) -> AgentCommand:
        """Writes the files that the turn needs, and says how to start it."""
