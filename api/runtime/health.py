"""This contract's health check and metrics, which need no key."""

import time
from importlib.metadata import version
from typing import Literal

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse

from api.metrics import exposition
from api.runtime.errors import Route
from api.service import TheService
from domain.values import Value

router, health_router = APIRouter(route_class=Route), APIRouter(route_class=Route)


class RuntimeHealth(Value):
    status: Literal["healthy"] = "healthy"
    uptime: str
    agents: int
    version: str = version("shiftboss")


@router.get("/metrics", response_class=PlainTextResponse)
async def runtime_metrics(service: TheService) -> Response:
    return await exposition(service)


@health_router.get("/healthz")
async def health(service: TheService) -> RuntimeHealth:
    minutes, seconds = divmod(int(time.monotonic() - service.started_at), 60)
    uptime = (
        f"{minutes // 60}h" * (minutes >= 60) + f"{minutes % 60}m" * (minutes > 0) + f"{seconds}s"
    )
    return RuntimeHealth(uptime=uptime, agents=len(service.config.invocable))
