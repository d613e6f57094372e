"""Runs the git program, either sealed off from the user's settings or with their credentials."""

import asyncio
import contextlib
import functools
import os
import re
import shutil
import signal
import subprocess
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, TypeVar

from adapters.concurrency import run_to_completion
from adapters.git.environment import user_environment
from domain.errors import ShiftbossError
from domain.text import plain, redact, shorten

T = TypeVar("T")

OLDEST_VERSION = (2, 38)  # for `merge-tree --write-tree`
_TIME_LIMIT_SECONDS = 3600

_NETWORK_TROUBLE = re.compile(
    r"resolve host|Failed to connect|Couldn't connect|timed out|too slow|unreachable|No route"
    r"|Empty reply|early EOF|Connection (refused|reset|closed)|(error:|HTTP) (429|5\d\d)"
)
_FIXED_VARIABLES = {"GIT_TERMINAL_PROMPT": "0", "GIT_NO_REPLACE_OBJECTS": "1", "LC_ALL": "C"}
# These override any config, so that git runs no hook, does no extra work and never stalls for long.
_FIXED_SETTINGS = (
    "core.hooksPath=/dev/null",
    "core.fsmonitor=false",
    "gc.auto=0",
    "maintenance.auto=false",
    "submodule.recurse=false",
    "fetch.fsckObjects=false",
    "safe.bareRepository=all",
    "color.ui=false",
    "http.lowSpeedLimit=1",
    "http.lowSpeedTime=300",
)


class GitError(Exception):
    """A failure of git, which may succeed on a retry. `said` is git's message, redacted."""

    def __init__(self, arguments: Sequence[str], stderr: bytes, stdout: bytes = b"") -> None:
        lines = (line.strip() for line in plain(redact(os.fsdecode(stderr))).splitlines())
        message = "\n".join(line for line in lines if line and not line.startswith("hint:"))
        self.said = shorten(message, 2000)
        self.stdout = stdout
        super().__init__(f"git {arguments[0]} failed: {self.said or 'it gave no reason'}")

    @property
    def is_the_network(self) -> bool:
        """Whether the message points to the network or to an overloaded server."""
        return _NETWORK_TROUBLE.search(self.said) is not None


@dataclass(frozen=True)
class Identity:
    """The author and committer of the commits that Shiftboss makes."""

    name: str
    email: str

    @property
    def sign_off(self) -> str:
        """The trailer that `git commit --signoff` adds."""
        return f"Signed-off-by: {self.name} <{self.email}>"

    def environment(self) -> dict[str, str]:
        """Returns the variables that make git commit under this identity."""
        return {
            "GIT_AUTHOR_NAME": self.name,
            "GIT_AUTHOR_EMAIL": self.email,
            "GIT_COMMITTER_NAME": self.name,
            "GIT_COMMITTER_EMAIL": self.email,
        }


@dataclass(frozen=True)
class Git:
    """A runner of git commands, with a working folder and a whole environment."""

    folder: Path
    environment: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def sealed(cls, folder: Path) -> "Git":
        """Returns a runner that sees none of the user's or the system's git settings."""
        names = ("PATH", "GIT_EXEC_PATH", "TMPDIR")
        inherited = {name: os.environ[name] for name in names if name in os.environ}
        no_config = {"GIT_CONFIG_NOSYSTEM": "1", "GIT_CONFIG_GLOBAL": os.devnull}
        return cls(folder, inherited | _FIXED_VARIABLES | no_config)

    @classmethod
    def as_user(cls, folder: Path) -> "Git":
        """Returns a runner with the user's settings, for reaching the origin.

        Credential helpers, SSH, proxies and URL rewrites apply. Hooks do not.
        """
        return cls(folder, user_environment() | _FIXED_VARIABLES)

    def given(self, **variables: str | Path) -> "Git":
        """Returns a copy of this runner with more environment variables."""
        added = {name: str(value) for name, value in variables.items()}
        return replace(self, environment={**self.environment, **added})

    def configured(self, settings: Mapping[str, str]) -> "Git":
        """Returns a copy of this runner with more git settings, which go in its environment."""
        git = self
        first_unused = int(self.environment.get("GIT_CONFIG_COUNT") or 0)
        for number, (key, value) in enumerate(settings.items(), first_unused):
            entry = {f"GIT_CONFIG_KEY_{number}": key, f"GIT_CONFIG_VALUE_{number}": value}
            git = git.given(GIT_CONFIG_COUNT=str(number + 1), **entry)
        return git

    def argv(self, *arguments: str) -> list[str]:
        """Returns the whole command line for these arguments."""
        argv = ["git"]
        for setting in _FIXED_SETTINGS:
            argv += ["-c", setting]
        return [*argv, *arguments]

    async def run(
        self, *arguments: str, stdin: bytes | IO[bytes] = b"", ok: Sequence[int] = (0,)
    ) -> bytes:
        """Runs git and returns its output. Raises GitError unless its exit status is in `ok`."""
        _, output = await self.outcome(*arguments, stdin=stdin, ok=ok)
        return output

    async def line(self, *arguments: str, stdin: bytes = b"") -> str:
        """Runs git, and returns its output as stripped text."""
        return os.fsdecode(await self.run(*arguments, stdin=stdin)).strip()

    async def holds(self, *arguments: str) -> bool:
        """Runs a git command that answers yes or no by its exit status, and returns the answer."""
        status, _ = await self.outcome(*arguments, ok=(0, 1))
        return status == 0

    async def outcome(
        self, *arguments: str, stdin: bytes | IO[bytes] = b"", ok: Sequence[int] = (0,)
    ) -> tuple[int, bytes]:
        """Runs git, and returns its exit status, which must be in `ok`, and its output."""

        def communicate(process: "subprocess.Popen[bytes]") -> tuple[int, bytes]:
            stdout, stderr = process.communicate(stdin if isinstance(stdin, bytes) else None)
            if process.returncode not in ok:
                raise GitError(arguments, stderr, stdout)
            return process.returncode, stdout

        source = subprocess.PIPE if isinstance(stdin, bytes) else stdin
        return await self.attend(arguments, source, communicate)

    async def attend(
        self,
        arguments: Sequence[str],
        stdin: int | IO[bytes],
        talk: Callable[["subprocess.Popen[bytes]"], T],
    ) -> T:
        """Starts git, calls `talk` with the process in a thread, and returns the result.

        A cancellation or a timeout ends git and its child processes.
        """
        process = subprocess.Popen(
            self.argv(*arguments),
            executable=_git_on(self.environment.get("PATH")),
            cwd=self.folder,
            env=self.environment,
            stdin=stdin,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,  # no terminal, so that ssh cannot ask for a password
        )

        def talk_and_close() -> T:
            with process:
                return talk(process)

        result = asyncio.get_running_loop().run_in_executor(None, talk_and_close)
        # After a cancellation nobody reads the thread's error, and asyncio would log that.
        result.add_done_callback(lambda future: future.cancelled() or future.exception())
        try:
            await asyncio.wait([result], timeout=_TIME_LIMIT_SECONDS)
            if not result.done():
                raise GitError(arguments, b"it did not end within an hour")
            return result.result()
        finally:
            if not result.done():
                await run_to_completion(_end(process, result))


@functools.lru_cache(maxsize=4)
def _git_on(search_path: str | None) -> str | None:
    """Returns git's path, so that each of a task's many git commands need not search for it."""
    found = shutil.which("git", path=search_path)
    return found and os.path.abspath(found)  # a relative path would lead into the working folder


async def _end(process: "subprocess.Popen[bytes]", talking: "asyncio.Future[Any]") -> None:
    """Ends git and its child processes, and waits briefly for the thread that talks to it."""
    # SIGTERM comes first, because git then removes its lock files.
    for signal_number in (signal.SIGTERM, signal.SIGKILL):
        if not talking.done():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal_number)
            await asyncio.wait([talking], timeout=2)


def split_paths(output: bytes) -> list[str]:
    """Splits git's NUL-separated output into strings."""
    return [os.fsdecode(path) for path in output.split(b"\0") if path]


def join_paths(paths: Sequence[str]) -> bytes:
    """Joins paths into NUL-separated input for git."""
    return b"".join(os.fsencode(path) + b"\0" for path in paths)


def revisions(tips: Iterable[str], known: Iterable[str]) -> bytes:
    """Returns the `--stdin` input that selects what the tips reach and the known ids do not."""
    lines = [*tips, *(f"^{object_id}" for object_id in known)]
    return "".join(f"{line}\n" for line in lines).encode()


def check_version() -> None:
    """Raises an error unless a new enough git is on PATH."""
    needed = "Shiftboss needs git {}.{} or newer".format(*OLDEST_VERSION)
    try:
        answer = subprocess.run(["git", "--version"], capture_output=True, text=True).stdout.strip()
    except OSError:
        raise ShiftbossError(f"{needed}, and found none on PATH. Install git.") from None
    version = tuple(int(number) for number in re.findall(r"\d+", answer)[:2])
    if version < OLDEST_VERSION:
        raise ShiftbossError(f"{needed}, and found {answer}. Upgrade git.")
