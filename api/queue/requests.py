"""What this contract's requests mean in our terms."""

import posixpath
import secrets
import shlex
import string
import time
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from api.queue.errors import SecurityViolation
from api.queue.views import Wire
from domain.config import Config
from domain.errors import BadInput
from domain.parsing import parse
from domain.task.request import NewTask
from domain.values import AnyCase, Filled, Line, Name, Text

_ROOT = "/workspace"
_INTERPRETERS = {"nodejs": "node -e", "python": "python3 -c"}

Files = Annotated[tuple[Line, ...], Field(max_length=1000)] | None


class Submission(Wire):
    id: Name | None = None
    prompt: Text | None = None
    command: Text | None = None
    files: Files = None
    environment: Annotated[Literal["shell", "nodejs", "python"], AnyCase] | None = None
    priority: Annotated[Literal["low", "normal", "high"], AnyCase] | None = None
    dependencies: tuple[Name, ...] | None = None
    timeout: (
        Annotated[float, Field(ge=1, le=365 * 86_400_000, strict=True, description="Milliseconds.")]
        | None
    ) = None
    working_directory: Text | None = None

    @model_validator(mode="after")
    def _asks_for_something(self) -> Self:
        if not f"{self.prompt or ''}{self.command or ''}".strip():
            raise ValueError("`prompt` or `command` is required")
        return self

    def new_task(self, config: Config) -> NewTask:
        folder, command = (
            _folder(self.working_directory or _ROOT),
            (self.command or "").strip() and self.command,
        )
        request = {
            "id": self.id or _new_id(),
            "priority": self.priority,
            "depends_on": self.dependencies,
        }
        terms = {"timeout_seconds": (self.timeout or 600_000) / 1000, "folder": folder}
        hints = hints_for(self.files)
        if not (self.prompt or "").strip():
            interpreter = _INTERPRETERS.get(self.environment or "")
            script = f"exec {interpreter} {shlex.quote(command or '')}" if interpreter else command
            return parse(
                NewTask,
                request | terms | {"prompt": script, "agent": "shell", "title": command},
                "The task",
            )
        is_script = config.agent(config.orchestrator.usual_agent).harness == "shell"
        prompt = "\n\n".join(filter(None, [self.prompt, hints and ("# " * is_script + hints)]))
        enter = (
            f"mkdir -p -- {shlex.quote(folder)} && cd -- {shlex.quote(folder)} || exit\n"
            if folder
            else ""
        )
        check = command and enter + command
        return parse(
            NewTask, request | terms | {"prompt": prompt, "checks": check or None}, "The task"
        )


class Continuation(Wire):
    message: Filled
    files: Files = None

    @property
    def text(self) -> str:
        return "\n\n".join(filter(None, [self.message, hints_for(self.files)]))


def hints_for(files: Sequence[str] | None) -> str:
    """One line, so that a script can have it as a comment."""
    paths = [path.removeprefix(f"{_ROOT}/") for path in files or ()]
    if outside := [path for path in paths if posixpath.normpath(path).partition("/")[0] == ".."]:
        raise SecurityViolation(f"`files` names {outside[0]}, which is outside the repo.")
    return f"Files to look at: {', '.join(paths)}" if paths else ""


def _folder(given: str) -> str | None:
    path = posixpath.normpath(posixpath.join(_ROOT, given))
    if not f"{path}/".startswith(f"{_ROOT}/"):
        raise BadInput(
            f"`workingDirectory` must be {_ROOT}, which is the top of the clone, or a folder below it."
        )
    return path[len(_ROOT) + 1 :] or None


def _new_id() -> str:
    tail = "".join(secrets.choice(string.digits + string.ascii_lowercase) for _ in range(9))
    return f"task-{time.time_ns() // 10**6}-{tail}"
