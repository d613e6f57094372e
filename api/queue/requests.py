"""Translates this contract's requests into Shiftboss's own."""

import posixpath
import secrets
import shlex
import string
import time
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from api.queue.errors import SecurityViolation
from api.queue.views import CamelCaseModel
from domain.config import Config
from domain.errors import BadInput
from domain.parsing import parse
from domain.task.request import NewTask
from domain.values import AnyCase, Line, Name, NonBlank, Text

_ROOT = "/workspace"  # what this contract calls the top of the clone
_INTERPRETERS = {"nodejs": "node -e", "python": "python3 -c"}
_DEFAULT_TIMEOUT_MS = 600_000

Files = Annotated[tuple[Line, ...], Field(max_length=1000)] | None
_Timeout = Annotated[
    float, Field(ge=1, le=365 * 86_400_000, strict=True, description="Milliseconds.")
]


class Submission(CamelCaseModel):
    """A request for a task. `command` is the task's check if there is a prompt, or else its job."""

    id: Name | None = None
    prompt: Text | None = None
    command: Text | None = None
    files: Files = None
    environment: Annotated[Literal["shell", "nodejs", "python"], AnyCase] | None = None
    priority: Annotated[Literal["low", "normal", "high"], AnyCase] | None = None
    dependencies: tuple[Name, ...] | None = None
    timeout: _Timeout | None = None
    working_directory: Text | None = None

    @model_validator(mode="after")
    def _asks_for_something(self) -> Self:
        if not f"{self.prompt or ''}{self.command or ''}".strip():
            raise ValueError("`prompt` or `command` is required")
        return self

    def new_task(self, config: Config) -> NewTask:
        """Returns the same request as a `NewTask`."""
        folder = _folder_in_clone(self.working_directory or _ROOT)
        # Only a prompt uses the hints, but a path outside the repo is refused in either case.
        hints = hints_for(self.files)
        fields: dict[str, Any] = {
            "id": self.id or _new_id(),
            "priority": self.priority,
            "depends_on": self.dependencies,
            "timeout_seconds": (self.timeout or _DEFAULT_TIMEOUT_MS) / 1000,
            "folder": folder,
        }
        if self.prompt and self.prompt.strip():
            fields["prompt"] = _with_hints(self.prompt, hints, config)
            fields["checks"] = self._command_as_check(folder)
        else:
            fields["prompt"] = self._command_as_script()
            fields["agent"] = "shell"
            fields["title"] = self.command
        return parse(NewTask, fields, "The task")

    def _command_as_script(self) -> str | None:
        if interpreter := _INTERPRETERS.get(self.environment or ""):
            return f"exec {interpreter} {shlex.quote(self.command or '')}"
        return self.command

    def _command_as_check(self, folder: str | None) -> str | None:
        if not (self.command and self.command.strip()):
            return None
        if not folder:
            return self.command
        quoted = shlex.quote(folder)
        return f"mkdir -p -- {quoted} && cd -- {quoted} || exit\n{self.command}"


class Continuation(CamelCaseModel):
    """A reply to a task."""

    message: NonBlank
    files: Files = None

    @property
    def text(self) -> str:
        """The message, followed by the files to look at."""
        hints = hints_for(self.files)
        return f"{self.message}\n\n{hints}" if hints else self.message


def hints_for(files: Sequence[str] | None) -> str:
    """Returns a line that points the agent to the files. Refuses a file outside the repo.

    It is a single line, so that a script can have it as a comment.
    """
    paths = [path.removeprefix(f"{_ROOT}/") for path in files or ()]
    for path in paths:
        if posixpath.normpath(path).partition("/")[0] == "..":
            raise SecurityViolation(f"`files` names {path}, which is outside the repo.")
    return f"Files to look at: {', '.join(paths)}" if paths else ""


def _with_hints(prompt: str, hints: str, config: Config) -> str:
    """Appends the hints to the prompt, as a comment if the agent runs its prompt as a script."""
    is_script = config.agent(config.orchestrator.usual_agent).harness == "shell"
    if not hints:
        return prompt
    return f"{prompt}\n\n# {hints}" if is_script else f"{prompt}\n\n{hints}"


def _folder_in_clone(working_directory: str) -> str | None:
    """Returns the directory relative to the top of the clone, or None for the top itself."""
    path = posixpath.normpath(posixpath.join(_ROOT, working_directory))
    if path == _ROOT:
        return None
    if not path.startswith(f"{_ROOT}/"):
        raise BadInput(
            f"`workingDirectory` must be {_ROOT}, which is the top of the clone, "
            "or a folder below it."
        )
    return path.removeprefix(f"{_ROOT}/")


def _new_id() -> str:
    """Returns an id in this contract's form: `task-<milliseconds>-<nine random characters>`."""
    suffix = "".join(secrets.choice(string.digits + string.ascii_lowercase) for _ in range(9))
    return f"task-{time.time_ns() // 10**6}-{suffix}"
