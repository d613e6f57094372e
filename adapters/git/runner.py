"""Runs the git program, either sealed off from the user's settings or with only their credentials in force."""

import asyncio
import contextlib
import os
import re
import signal
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, TypeVar

from adapters.git.environment import user_environment
from domain.errors import ShiftbossError
from domain.text import plain, redact, shorten

T = TypeVar("T")

OLDEST_VERSION = (2, 38)  # for `merge-tree --write-tree`
_TIME_LIMIT_SECONDS = 3600

_NETWORK_TROUBLE = re.compile(
    r"resolve host|Failed to connect|Couldn't connect|timed out|too slow|unreachable|No route|Empty reply|early EOF"
    r"|Connection (refused|reset|closed)|(error:|HTTP) (429|5\d\d)"
)
_ALWAYS = {"GIT_TERMINAL_PROMPT": "0", "GIT_NO_REPLACE_OBJECTS": "1", "LC_ALL": "C"}
_NO_SURPRISES = (
    *("core.hooksPath=/dev/null", "core.fsmonitor=false", "gc.auto=0", "maintenance.auto=false"),
    *(
        "submodule.recurse=false",
        "fetch.fsckObjects=false",
        "safe.bareRepository=all",
        "color.ui=false",
    ),
    *("http.lowSpeedLimit=1", "http.lowSpeedTime=300"),
)


class GitError(Exception):
    """Git failed. It may work on another try."""

    def __init__(self, arguments: Sequence[str], stderr: bytes, stdout: bytes = b"") -> None:
        lines = (line.strip() for line in plain(redact(os.fsdecode(stderr))).splitlines())
        self.said = shorten(
            "\n".join(line for line in lines if line and not line.startswith("hint:")), 2000
        )
        self.stdout = stdout
        super().__init__(f"git {arguments[0]} failed: {self.said or 'it gave no reason'}")

    @property
    def is_the_network(self) -> bool:
        return _NETWORK_TROUBLE.search(self.said) is not None


@dataclass(frozen=True)
class Identity:
    name: str
    email: str

    def environment(self) -> dict[str, str]:
        parts = {"NAME": self.name, "EMAIL": self.email}
        return {
            f"GIT_{who}_{part}": value
            for who in ("AUTHOR", "COMMITTER")
            for part, value in parts.items()
        }


@dataclass(frozen=True)
class Git:
    folder: Path
    environment: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def sealed(cls, folder: Path) -> "Git":
        path = {
            name: os.environ[name]
            for name in ("PATH", "GIT_EXEC_PATH", "TMPDIR")
            if name in os.environ
        }
        return cls(
            folder, path | _ALWAYS | {"GIT_CONFIG_NOSYSTEM": "1", "GIT_CONFIG_GLOBAL": os.devnull}
        )

    @classmethod
    def as_user(cls, folder: Path) -> "Git":
        """For reaching the origin: credential helpers, SSH, proxies and URL rewrites apply. Hooks do not."""
        return cls(folder, user_environment() | _ALWAYS)

    def given(self, **variables: str | Path) -> "Git":
        return replace(
            self, environment={**self.environment, **{k: str(v) for k, v in variables.items()}}
        )

    def argv(self, *arguments: str) -> list[str]:
        return ["git", *(part for setting in _NO_SURPRISES for part in ("-c", setting)), *arguments]

    async def run(
        self, *arguments: str, stdin: bytes | IO[bytes] = b"", ok: Sequence[int] = (0,)
    ) -> bytes:
        return (await self.outcome(*arguments, stdin=stdin, ok=ok))[1]

    async def line(self, *arguments: str, stdin: bytes = b"") -> str:
        return os.fsdecode(await self.run(*arguments, stdin=stdin)).strip()

    async def holds(self, *arguments: str) -> bool:
        """For commands that answer yes or no by their exit status."""
        return (await self.outcome(*arguments, ok=(0, 1)))[0] == 0

    async def outcome(
        self, *arguments: str, stdin: bytes | IO[bytes] = b"", ok: Sequence[int] = (0,)
    ) -> tuple[int, bytes]:
        def talk(process: "subprocess.Popen[bytes]") -> tuple[int, bytes]:
            stdout, stderr = process.communicate(stdin if isinstance(stdin, bytes) else None)
            if process.returncode not in ok:
                raise GitError(arguments, stderr, stdout)
            return process.returncode, stdout

        return await self.attend(
            arguments, subprocess.PIPE if isinstance(stdin, bytes) else stdin, talk
        )

    async def attend(
        self,
        arguments: Sequence[str],
        stdin: int | IO[bytes],
        talk: Callable[["subprocess.Popen[bytes]"], T],
    ) -> T:
        """Runs `talk` in a thread. Cancelling ends git and its helpers."""
        process = subprocess.Popen(
            self.argv(*arguments),
            cwd=self.folder,
            env=self.environment,
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,  # no terminal, so that ssh cannot ask for a password
        )

        def attended() -> T:
            with process:
                return talk(process)

        result = asyncio.get_running_loop().run_in_executor(None, attended)
        try:
            return await asyncio.wait_for(asyncio.shield(result), _TIME_LIMIT_SECONDS)
        except TimeoutError:
            raise GitError(arguments, b"it did not end within an hour") from None
        finally:
            for number in (
                signal.SIGTERM,
                signal.SIGKILL,
            ):  # on the first, git removes its lock files
                if not result.done():
                    with contextlib.suppress(ProcessLookupError):
                        os.killpg(process.pid, number)
                    await asyncio.wait([result], timeout=2)
            if result.done():
                result.exception()


def split_paths(output: bytes) -> list[str]:
    return [os.fsdecode(path) for path in output.split(b"\0") if path]


def join_paths(paths: Sequence[str]) -> bytes:
    return b"".join(os.fsencode(path) + b"\0" for path in paths)


def check_version() -> None:
    needed = "Shiftboss needs git {}.{} or newer".format(*OLDEST_VERSION)
    try:
        answer = subprocess.run(["git", "--version"], capture_output=True, text=True).stdout.strip()
    except OSError:
        raise ShiftbossError(f"{needed}, and found none on PATH. Install git.") from None
    if tuple(map(int, re.findall(r"\d+", answer)[:2])) < OLDEST_VERSION:
        raise ShiftbossError(f"{needed}, and found {answer}. Upgrade git.")
