"""The queue contract: submit, read, reply and cancel, and a socket with each task's progress."""

from fastapi import APIRouter

from api.errors import openapi_errors
from api.queue import options, socket, tasks
from api.queue.errors import Failed

router = APIRouter(tags=["queue"], responses=openapi_errors(Failed))
for part in (tasks, socket, options):
    router.include_router(part.router)
