"""The runtime contract: built-in agents, their sessions, and pipelines."""

from fastapi import APIRouter

from api.errors import openapi_errors
from api.runtime import agents, health, pipelines
from api.runtime.errors import RuntimeFault

router = APIRouter(prefix="/v1", tags=["runtime"], responses=openapi_errors(RuntimeFault))
for part in (agents, pipelines, health):
    router.include_router(part.router)
