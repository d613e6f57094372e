"""The runtime contract: built-in agents, their sessions, and pipelines."""

from fastapi import APIRouter

from api.errors import failing_as
from api.runtime import agents, health, pipelines
from api.runtime.errors import RuntimeFault

router = APIRouter(prefix="/v1", tags=["runtime"], responses=failing_as(RuntimeFault))
for part in (agents, pipelines, health):
    router.include_router(part.router)
