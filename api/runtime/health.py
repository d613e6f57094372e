"""This contract's health check and metrics, which need no key."""

import time
from importlib.metadata import version
from typing import Literal

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse

from api.app_state import TheService
from api.metrics import metrics_response
from api.runtime.errors import Route
from domain.values import Value

router = APIRouter(route_class=Route)
health_router = APIRouter(route_class=Route)


class RuntimeHealth(Value):
    """The answer to a health check. `agents` counts those that can be invoked."""

    status: Literal["healthy"] = "healthy"
    uptime: str
    agents: int
    version: str = version("shiftboss")


@router.get("/metrics", response_class=PlainTextResponse)
async def runtime_metrics(service: TheService) -> Response:
    """Returns the metrics in Prometheus's format."""
    return await metrics_response(service)


@health_router.get("/healthz")
async def health(service: TheService) -> RuntimeHealth:
    """Says that this process is alive, and for how long it has been."""
    uptime = _format_duration(int(time.monotonic() - service.started_at))
    return RuntimeHealth(uptime=uptime, agents=len(service.config.invocable))


def _format_duration(total_seconds: int) -> str:
    """Writes a duration as Go does, such as `1h0m5s`, `2m5s` or `5s`."""
    total_minutes, seconds = divmod(total_seconds, 60)
    hours, minutes = divmod(total_minutes, 60)
    if hours:
        return f"{hours}h{minutes}m{seconds}s"
    if minutes:
        return f"{minutes}m{seconds}s"
    return f"{seconds}s"
