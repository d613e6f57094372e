"""This contract's error envelope."""

from typing import Any
from urllib.parse import unquote

from fastapi import Request, Response
from fastapi.responses import JSONResponse

from api.errors import explaining, printable, retry_advice, status_of
from api.queue.views import Answer, Wire
from domain.errors import Malformed, Overloaded, Refusal, ShiftbossError

_KINDS = {
    400: ("BAD_REQUEST", "Correct the request, and send it again."),
    401: ("UNAUTHORIZED", "Send the API key."),
    403: ("SECURITY_VIOLATION", "Call from an allowed host and origin."),
    404: ("NOT_FOUND", "See /openapi.json for the routes."),
    405: ("METHOD_NOT_ALLOWED", "See /openapi.json for the routes."),
    409: ("CONFLICT", "Read the task for its status."),
    413: ("PAYLOAD_TOO_LARGE", "Send less, or raise the limit."),
    422: ("UNPROCESSABLE_ENTITY", "Correct the task, and submit it again."),
    429: ("TOO_MANY_REQUESTS", "Wait until some tasks have ended."),
    500: ("INTERNAL_ERROR", "Read the server's log."),
    503: ("SERVICE_UNAVAILABLE", "Try again shortly."),
}


class TaskCompleted(Refusal):
    pass


class SecurityViolation(Malformed):
    pass


class RateLimited(Overloaded):
    def __init__(self, limit: int, seconds: int) -> None:
        super().__init__(
            f"The limit of {limit} requests a minute is reached (`limits.requests_per_minute`). "
            f"Try again in {seconds} s."
        )
        self.seconds = seconds


class Fault(Wire):
    code: str
    message: str
    hint: str
    details: dict[str, str]
    request_id: str
    timestamp: str


class Failed(Answer):
    success: bool = False
    error: Fault


def error(status: int, detail: str, task_id: str | None = None, **overrides: Any) -> Response:
    (code, hint), stamp = _KINDS[status], Answer()
    details = {"timestamp": stamp.timestamp} | ({} if task_id is None else {"taskId": task_id})
    fault = Fault(
        code=code,
        message=printable(detail),
        hint=hint,
        details=details,
        request_id=stamp.request_id,
        timestamp=stamp.timestamp,
    )
    body = Failed(
        request_id=stamp.request_id, timestamp=stamp.timestamp, error=fault.but(**overrides)
    )
    return JSONResponse(body.model_dump(), status, retry_advice(status))


def _explain(request: Request, cause: ShiftbossError) -> Response:
    status, name = status_of(cause), request.path_params.get("id")
    name = name and unquote(name)
    if isinstance(cause, RateLimited):
        response = error(status, str(cause), name, hint="Wait for as long as Retry-After says.")
        response.headers["Retry-After"] = str(cause.seconds)
        return response
    overrides = {}
    if status == 404:
        overrides = {
            "code": "TASK_NOT_FOUND",
            "message": "Task not found",
            "hint": "Check the task ID and try again",
        }
    elif code := {TaskCompleted: "TASK_COMPLETED", SecurityViolation: "SECURITY_VIOLATION"}.get(
        type(cause)
    ):
        overrides = {"code": code}
    return error(status, str(cause), name, **overrides)


Route = explaining(_explain)
