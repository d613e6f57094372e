"""Answers git's smart HTTP requests. The route has already decided that the caller may ask."""

import re
from collections.abc import AsyncIterator

from fastapi import Request, Response
from fastapi.responses import PlainTextResponse

from adapters.dependencies import HasRepos
from adapters.git.smart_http import Service as GitService
from adapters.git.smart_http import SmartHttp
from api.app_state import Service
from api.streams import ClosingStream
from domain.errors import Refusal
from domain.task.model import Task

_UNCACHED = {"Cache-Control": "no-cache"}


def git_error(status: int, detail: str) -> Response:
    """Renders an error as plain text, which git prints.

    A 401 carries a Basic challenge, because git sends its credentials only after one.
    """
    challenge = {"WWW-Authenticate": 'Basic realm="shiftboss"'} if status == 401 else None
    return PlainTextResponse(detail + "\n", status, challenge)


async def advertise(service: Service, task: Task, request: Request, name: GitService) -> Response:
    """Lists the task's refs, which is the first request of a fetch or a push."""
    refs = await _git_server(service.repos, task, request).advertise(name)
    return Response(refs, media_type=f"application/x-{name}-advertisement", headers=_UNCACHED)


async def exchange(
    service: Service, task: Task, request: Request, name: GitService, body: AsyncIterator[bytes]
) -> Response:
    """Passes the body of a fetch or a push to git, and streams git's answer back."""
    answer = await _git_server(service.repos, task, request).exchange(name, body)
    return ClosingStream(answer, f"application/x-{name}-result")


def _git_server(repos: HasRepos, task: Task, request: Request) -> SmartHttp:
    if task.base is None:
        raise Refusal(f"Task {task.alias} has no branch yet: it is {task.state}.")
    protocol = re.sub(r"[^\w=:.-]", "", request.headers.get("git-protocol", ""))
    return SmartHttp(repos.branch(task).mirror, task.alias, protocol)
