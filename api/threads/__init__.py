"""The threads contract: tasks as conversations, with their logs, and a socket with every line."""

from fastapi import APIRouter

from api.errors import openapi_errors
from api.threads import messages, socket, tasks, verbs

router = APIRouter(prefix="/api", tags=["threads"], responses=openapi_errors(None, "text/plain"))
for part in (tasks, verbs, messages, socket):
    router.include_router(part.router)
