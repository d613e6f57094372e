"""The fleet contract: members, the tasks that they pull, their receipts, and forges' webhooks."""

from fastapi import APIRouter

from api.errors import openapi_errors
from api.fleet import members, receipts, tasks, webhooks
from api.fleet.errors import FleetError

router = APIRouter(prefix="/api/v1", tags=["fleet"], responses=openapi_errors(FleetError))
for module in (members, tasks, receipts, webhooks):
    router.include_router(module.router)
