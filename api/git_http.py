"""Git's smart HTTP answers, for whichever contract has decided who may have them."""

import re
from collections.abc import AsyncIterator

from fastapi import Request, Response
from fastapi.responses import PlainTextResponse

from adapters.git.smart_http import Service as GitService
from adapters.git.smart_http import SmartHttp
from api.service import Service
from api.streams import Streamed
from domain.errors import Refusal
from domain.task.model import Task

_UNCACHED = {"Cache-Control": "no-cache"}


def git_error(status: int, detail: str) -> Response:
    """Git prints a plain-text body, and sends credentials only after this challenge."""
    challenge = {"WWW-Authenticate": 'Basic realm="shiftboss"'} if status == 401 else None
    return PlainTextResponse(detail + "\n", status, challenge)


async def advertise(service: Service, task: Task, request: Request, name: GitService) -> Response:
    refs = await _server(service, task, request).advertise(name)
    return Response(refs, media_type=f"application/x-{name}-advertisement", headers=_UNCACHED)


async def exchange(
    service: Service, task: Task, request: Request, name: GitService, body: AsyncIterator[bytes]
) -> Response:
    answer = await _server(service, task, request).exchange(name, body)
    return Streamed(answer, f"application/x-{name}-result")


def _server(service: Service, task: Task, request: Request) -> SmartHttp:
    if task.base is None:
        raise Refusal(f"Task {task.alias} has no branch yet: it is {task.state}.")
    protocol = re.sub(r"[^\w=:.-]", "", request.headers.get("git-protocol", ""))
    return SmartHttp(service.resources.branch(task).mirror, task.alias, protocol)
