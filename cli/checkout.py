"""The git checkout that the user is standing in."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from adapters.git.environment import user_environment
from domain.errors import BadInput, ShiftbossError


@dataclass(frozen=True)
class Checkout:
    root: Path

    @classmethod
    def around(cls, folder: Path) -> "Checkout | None":
        found = cls(folder)._git("rev-parse", "--show-toplevel")
        if b"dubious ownership" in found.stderr:
            raise BadInput(os.fsdecode(found.stderr).strip())
        return (
            cls(Path(os.fsdecode(found.stdout).removesuffix("\n")))
            if found.returncode == 0
            else None
        )

    def base(self, asked: str | None) -> dict[str, str]:
        """Pins the commit now: the user may go on working while the task waits."""
        commit = self.ask(
            "rev-parse", "--verify", "--quiet", "--end-of-options", f"{asked or 'HEAD'}^{{commit}}"
        )
        if asked and not commit:
            raise BadInput(
                f"The base `{asked}` is not in {self.root}. Give a branch, a tag or a commit."
            )
        name = asked if asked not in (None, "HEAD") else self.ask("symbolic-ref", "--quiet", "HEAD")
        if not commit and self.ask("for-each-ref", "--count=1", "refs/heads"):
            return {}  # HEAD names a missing branch: the server chooses, or says why it cannot
        named = {"base": (name or commit).removeprefix("refs/heads/")}
        return named | ({"base_commit": commit} if commit else {})

    def has_uncommitted_work(self) -> bool:
        return bool(self.ask("--no-optional-locks", "status", "--porcelain"))

    def ask(self, *arguments: str) -> str:
        """Empty if git fails."""
        result = self._git(*arguments)
        return os.fsdecode(result.stdout).strip() if result.returncode == 0 else ""

    def do(self, *arguments: str, environment: dict[str, str] | None = None) -> None:
        result = self._git(*arguments, environment=environment)
        if result.returncode:
            raise ShiftbossError(
                f"git {arguments[0]} failed in {self.root}:\n{os.fsdecode(result.stderr).strip()}"
            )

    def _git(
        self, *arguments: str, environment: dict[str, str] | None = None
    ) -> "subprocess.CompletedProcess[bytes]":
        try:
            variables = user_environment() | (environment or {})
            return subprocess.run(
                ["git", *arguments],
                cwd=self.root,
                env=variables,
                capture_output=True,
                stdin=subprocess.DEVNULL,
            )
        except FileNotFoundError:
            raise ShiftbossError("git is not on PATH. Install git.") from None
