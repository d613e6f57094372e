"""The agent contract: the task, a model and a git remote, all behind one attempt's token."""

from fastapi import APIRouter

from api.agent import chat, git, task

router = APIRouter(tags=["agent"])
for part in (task, chat, git):
    router.include_router(part.router)
