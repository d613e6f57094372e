"""The fleet contract: members, the tasks that they pull, their receipts, and forges' webhooks."""

from fastapi import APIRouter

from api.errors import failing_as
from api.fleet import members, receipts, tasks, webhooks
from api.fleet.errors import FleetError

router = APIRouter(prefix="/api/v1", tags=["fleet"], responses=failing_as(FleetError))
for module in (members, tasks, receipts, webhooks):
    router.include_router(module.router)
