"""What the models were used for, and how the budgets stand."""

from datetime import UTC, date, datetime, timedelta
from typing import Annotated, get_args

from fastapi import APIRouter, Query

from adapters.store import listing
from api.errors import answering, problem
from api.service import TheService
from domain.llm.budget import Cap
from domain.llm.usage import Grouping, Usage
from domain.races.comparison import Score, compare
from domain.values import Name, Value

router = APIRouter(route_class=answering(problem))

_MOST_COMPARED = 10_000


class UsageReport(Value):
    since: date
    by: dict[Grouping, dict[str, Usage]]
    budgets: list[Cap]
    agents: dict[str, Score]  # with a label


@router.get("/usage")
async def get_usage(
    service: TheService,
    by: Annotated[list[Grouping] | None, Query()] = None,
    days: Annotated[int, Query(ge=1, le=3660)] = 30,
    label: Name | None = None,
) -> UsageReport:
    """Days are in UTC, and today is the last of them."""
    ledger, since = (
        service.resources.store.ledger,
        datetime.now(UTC).date() - timedelta(days=days - 1),
    )
    groups = {
        grouping: await ledger.report(grouping, since, label)
        for grouping in by or get_args(Grouping)
    }
    budgets = await ledger.standing(None, service.config.budget.shared_caps)
    tasks = (
        (
            await service.resources.store.listing.page(listing.Query(_MOST_COMPARED, label=label))
        ).tasks
        if label
        else []
    )
    agents = compare(tasks, await ledger.totals([task.id for task in tasks]))
    return UsageReport(since=since, by=groups, budgets=budgets, agents=agents)
