"""What is proposed for one project of a repo."""

import shlex
from dataclasses import dataclass


@dataclass(frozen=True)
class Project:
    """A project's build tool and its commands, each of which starts in the project's folder."""

    tool: str
    install: str | None = None  # depends only on manifests and lock files
    setup: str | None = None  # depends on the sources too
    check: str | None = None
    needs: str | None = None  # a program that must be on PATH
    folder: str = ""
    # Whether its commands also serve the projects of its ecosystem in the folders below it.
    covers_subfolders: bool = True
    # The exceptions to `covers_subfolders`, as paths from the top of the repo.
    separate_folders: tuple[str, ...] = ()

    def from_top(self, command: str | None, alone: bool = True) -> str | None:
        """Returns a command of the project in a form that starts at the top of the repo.

        Unless it runs `alone`, it must leave the shell in the folder where it started.
        """
        if not command or not self.folder:
            return command
        moved = f"cd {quote_path(self.folder)} && {command}"
        return moved if alone else f"({moved})"


def chain(*commands: str | None) -> str | None:
    """Joins the commands that are given, so that the first failure ends them."""
    return " && ".join(filter(None, commands)) or None


def quote_path(path: str) -> str:
    """Quotes a relative path for the shell, so that it cannot be taken for an option either."""
    return shlex.quote(f"./{path}" if path.startswith("-") else path)
