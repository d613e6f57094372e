"""The interface of a sandbox, and the stand-in for a machine that has none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol


@dataclass(frozen=True)
class Access:
    """The paths that one process may use, beyond the system's folders and its toolchains."""

    writable: Sequence[Path] = ()
    readable: Sequence[Path] = ()
    programs: Sequence[str] = ()  # shown with whatever they need in order to run
    covered: Mapping[Path, Path] = field(default_factory=dict)  # path: what is shown instead

    def __add__(self, other: "Access") -> "Access":
        return Access(
            [*self.writable, *other.writable],
            [*self.readable, *other.readable],
            [*self.programs, *other.programs],
            {**self.covered, **other.covered},
        )


class Sandbox(Protocol):
    """Confines the processes of one machine."""

    @property
    def program(self) -> str | None:
        """The program that confines them, or None if nothing does."""

    @property
    def why_none(self) -> str:
        """The reason why nothing confines them, for a warning."""

    def hiding(self, folder: Path) -> "Sandbox":
        """Returns a sandbox that also hides this folder."""

    def wrap(
        self, argv: Sequence[str], cwd: Path, tmp: Path, search_path: str, access: Access
    ) -> list[str]:
        """Returns the command line that runs `argv` in the sandbox, with `tmp` as its /tmp."""


@dataclass(frozen=True)
class NoSandbox:
    """A `Sandbox` that confines nothing: a process can reach whatever the server's user can."""

    why_none: str
    program: None = None

    def hiding(self, folder: Path) -> "NoSandbox":
        return self

    def wrap(
        self, argv: Sequence[str], cwd: Path, tmp: Path, search_path: str, access: Access
    ) -> list[str]:
        return list(argv)
