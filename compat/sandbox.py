"""The released `Sandbox` class, which stood both for bubblewrap and for having no sandbox."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from adapters.sandbox import sandbox
from adapters.sandbox.bubblewrap import Bubblewrap
from adapters.sandbox.detection import find_sandbox
from adapters.sandbox.sandbox import Access, NoSandbox


@dataclass(frozen=True)
class Sandbox:
    """Bubblewrap if there is a `program`, and otherwise no sandbox."""

    program: str | None
    why_none: str = ""
    hidden: Sequence[Path] = ()
    personal: tuple[Path, ...] = ()
    shown: Sequence[Path] = ()

    @classmethod
    def find(
        cls, choice: str, shown: Sequence[str], data: Path, config_file: Path | None
    ) -> "Sandbox":
        """Returns the sandbox for the config's choice."""
        return cls(**vars(find_sandbox(choice, shown, data, config_file)))

    def hiding(self, folder: Path) -> "Sandbox":
        """Returns a sandbox that also hides this folder."""
        return Sandbox(**vars(self._current().hiding(folder)))

    def wrap(
        self, argv: Sequence[str], cwd: Path, tmp: Path, search_path: str, access: Access
    ) -> list[str]:
        """Returns the command line that runs `argv` in the sandbox."""
        return self._current().wrap(argv, cwd, tmp, search_path, access)

    def _current(self) -> sandbox.Sandbox:
        if self.program is None:
            return NoSandbox(self.why_none)
        return Bubblewrap(self.program, self.hidden, self.personal, self.shown)
