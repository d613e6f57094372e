"""This contract's health check, which counts the tasks."""

import time
from importlib.metadata import version
from typing import Literal

from fastapi import APIRouter

from api.app_state import TheService
from api.queue.errors import Route
from api.queue.views import STATUSES, Answer, Status

router = APIRouter(route_class=Route)

_VERSION = version("shiftboss")


class Health(Answer):
    """The answer to a health check. `uptime` is in seconds."""

    status: Literal["healthy"] = "healthy"
    version: str = _VERSION
    uptime: int
    tasks: dict[Status, int]


@router.get("/healthz")
async def health(service: TheService) -> Health:
    """Says that this process is alive, and how many tasks have each status."""
    tasks = dict.fromkeys(STATUSES.values(), 0)
    count_by_state = await service.store.listing.counts()
    for state, count in count_by_state.items():
        tasks[STATUSES[state]] += count
    return Health(uptime=int(time.monotonic() - service.started_at), tasks=tasks)
