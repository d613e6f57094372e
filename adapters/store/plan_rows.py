"""Reads and writes the row of a plan."""

from sqlalchemy import ColumnElement, Connection, insert, select, update

from adapters.store.schema import plans
from domain.errors import NotFound
from domain.plans.plan import Plan
from domain.text import plain, shorten

_WAITING_FOR_ROOM = (
    select(plans.c.id).where(plans.c.waits_for == "room").order_by(plans.c.seq).limit(1)
)


def find(connection: Connection, condition: ColumnElement[bool]) -> Plan | None:
    """Returns the oldest plan that meets a condition, or None."""
    query = select(plans.c.document).where(condition).order_by(plans.c.seq).limit(1)
    document = connection.scalar(query)
    return Plan.model_validate_json(document) if document else None


def load(connection: Connection, name: str) -> Plan:
    """Returns the plan with this id, or raises NotFound."""
    if name.isprintable() and (plan := find(connection, plans.c.id == name)):
        return plan
    raise no_such_plan(name)


def no_such_plan(name: str) -> NotFound:
    """Returns the error for a name that no plan has."""
    return NotFound(
        f"There is no plan `{shorten(plain(name), 200)}`. `shiftboss plan ls` lists them."
    )


def first_waiting_for_room(connection: Connection) -> str | None:
    """Returns the id of the oldest plan that cannot go on until a task has ended."""
    plan_id: str | None = connection.scalar(_WAITING_FOR_ROOM)
    return plan_id


def add(connection: Connection, plan: Plan, key: str | None) -> None:
    """Inserts a new plan, with its idempotency key."""
    connection.execute(insert(plans).values(id=plan.id, key=key, **_columns(plan)))


def save(connection: Connection, before: Plan, plan: Plan) -> Plan:
    """Saves a changed plan and returns it. Queues a notification if it now needs a person."""
    notice = {}
    if plan.is_news_since(before):
        plan = plan.but(calls=plan.calls + 1)
        notice = {"has_notice": "quiet" not in (plan.request.labels or ())}
    connection.execute(update(plans).filter_by(id=plan.id).values(_columns(plan) | notice))
    return plan


def _columns(plan: Plan) -> dict[str, object]:
    waits_for = None
    if plan.waits_for_room:
        waits_for = "room"
    elif plan.owes_comment:
        waits_for = "forge"
    return {"state": plan.state, "waits_for": waits_for, "document": plan.model_dump_json()}
