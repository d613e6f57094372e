"""What the models were used for, and how the budgets stand."""

from datetime import UTC, date, datetime, timedelta
from typing import Annotated, get_args

from fastapi import APIRouter, Query

from api.errors import answering, problem
from api.service import TheService
from domain.budget import Cap
from domain.usage import Grouping, Usage
from domain.values import Value

router = APIRouter(route_class=answering(problem))


class UsageReport(Value):
    since: date
    by: dict[Grouping, dict[str, Usage]]
    budgets: list[Cap]


@router.get("/usage")
async def get_usage(
    service: TheService,
    by: Annotated[list[Grouping] | None, Query()] = None,
    days: Annotated[int, Query(ge=1, le=3660)] = 30,
) -> UsageReport:
    """Days are in UTC, and today is the last of them."""
    ledger, since = service.resources.store.ledger, datetime.now(UTC).date() - timedelta(days=days - 1)
    groups = {grouping: await ledger.report(grouping, since) for grouping in by or get_args(Grouping)}
    return UsageReport(since=since, by=groups, budgets=await ledger.standing(None, service.config.budget.shared_caps))
