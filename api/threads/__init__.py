"""The threads contract: tasks as conversations, with their logs, and a socket with every line."""

from fastapi import APIRouter

from api.errors import failing_as
from api.threads import messages, socket, tasks, verbs

router = APIRouter(prefix="/api", tags=["threads"], responses=failing_as(None, "text/plain"))
for part in (tasks, verbs, messages, socket):
    router.include_router(part.router)
