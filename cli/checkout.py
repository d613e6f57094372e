"""Runs git in the user's own checkout."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

from adapters.git.environment import user_environment
from domain.errors import BadInput, ShiftbossError


@dataclass(frozen=True)
class Checkout:
    """A git working tree on the user's machine."""

    root: Path

    @classmethod
    def around(cls, folder: Path) -> "Checkout | None":
        """Returns the checkout that contains the folder, or None if there is none."""
        result = cls(folder)._git("rev-parse", "--show-toplevel")
        if b"dubious ownership" in result.stderr:
            raise BadInput(os.fsdecode(result.stderr).strip())
        if result.returncode != 0:
            return None
        return cls(Path(os.fsdecode(result.stdout).removesuffix("\n")))

    def base(self, asked: str | None) -> dict[str, str]:
        """Returns a task's `base` and `base_commit` fields for a ref, or else for HEAD.

        The commit is pinned now, because the user may go on working while the task waits.
        """
        revision = f"{asked or 'HEAD'}^{{commit}}"
        commit = self.ask("rev-parse", "--verify", "--quiet", "--end-of-options", revision)
        if asked and not commit:
            raise BadInput(
                f"The base `{asked}` is not in {self.root}. Give a branch, a tag or a commit."
            )
        name = self.ask("symbolic-ref", "--quiet", "HEAD") if asked in (None, "HEAD") else asked
        if not commit and self.ask("for-each-ref", "--count=1", "refs/heads"):
            return {}  # HEAD names a missing branch: the server chooses, or says why it cannot
        fields = {"base": (name or commit).removeprefix("refs/heads/")}
        if commit:
            fields["base_commit"] = commit
        return fields

    def has_commit(self, ref: str) -> bool:
        return bool(
            self.ask("rev-parse", "--verify", "--quiet", "--end-of-options", f"{ref}^{{commit}}")
        )

    def default_branch(self) -> str | None:
        """Returns the origin's default branch, or else main or master, or else the current one."""
        for remote in ("origin", *self.ask("remote").splitlines()):
            prefix = f"refs/remotes/{remote}/"
            head = self.ask("symbolic-ref", "--quiet", f"{prefix}HEAD")
            if head and self.has_commit(head):
                return head.removeprefix(prefix)
        for prefix in ("refs/heads/", "refs/remotes/origin/"):
            for name in ("main", "master"):
                if self.has_commit(prefix + name):
                    return name
        return self.ask("branch", "--show-current") or None

    def has_uncommitted_work(self) -> bool:
        return bool(self.ask("--no-optional-locks", "status", "--porcelain"))

    def ask(self, *arguments: str) -> str:
        """Returns the output of a git command, or "" if the command fails."""
        result = self._git(*arguments)
        return os.fsdecode(result.stdout).strip() if result.returncode == 0 else ""

    def do(self, *arguments: str, environment: dict[str, str] | None = None) -> None:
        """Runs a git command, and raises `ShiftbossError` with git's message if it fails."""
        result = self._git(*arguments, environment=environment)
        if result.returncode != 0:
            message = os.fsdecode(result.stderr).strip()
            raise ShiftbossError(f"git {arguments[0]} failed in {self.root}:\n{message}")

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
