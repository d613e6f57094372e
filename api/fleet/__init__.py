"""The fleet contract: members, the tasks that they pull, their receipts, and the forges' webhooks."""

from fastapi import APIRouter

from api.fleet import members, receipts, tasks, webhooks

router = APIRouter(prefix="/api/v1", tags=["fleet"])
for part in (members, tasks, receipts, webhooks):
    router.include_router(part.router)
