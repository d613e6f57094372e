"""Stores plans. A change to a plan and the changes to its tasks are one transaction."""

from collections.abc import Callable

from sqlalchemy import Connection, or_, select, true, update

from adapters.store import audit, plan_rows, task_rows
from adapters.store.database import Database
from adapters.store.schema import plans
from adapters.store.tasks import Tasks
from adapters.store.transaction import Transaction
from domain.plans.plan import OPEN_STATES, Plan
from domain.workflow_ids import plan_workflow_id

PlanChange = Callable[[Transaction, Plan], Plan]

_HAS_NOTICE = plans.c.has_notice == true()


class Plans:
    """The stored plans."""

    def __init__(self, database: Database, tasks: Tasks) -> None:
        self._database = database
        self._tasks = tasks

    async def create(self, plan: Plan, begin: PlanChange, key: str | None) -> Plan:
        """Stores a plan, as `begin` leaves it. A repeat with the same key returns the first."""

        def work(transaction: Transaction) -> Plan:
            connection = transaction.connection
            if key and (earlier := plan_rows.find(connection, plans.c.key == key)):
                return earlier
            plan_rows.add(connection, plan, key)
            audit.add(connection, plan.author.name, "create", plan.id)
            transaction.signal(plan_workflow_id(plan.id))
            return plan_rows.save(connection, plan, begin(transaction, plan))

        return await self._tasks.change(work)

    async def change(self, name: str, work: PlanChange) -> Plan:
        """Loads a plan, passes it through `work` and saves the result, in one transaction."""

        def transact(transaction: Transaction) -> Plan:
            transaction.changing_plan = name
            before = plan_rows.load(transaction.connection, name)
            after = work(transaction, before)
            if after != before:
                after = plan_rows.save(transaction.connection, before, after)
            if before.waits_for_room and not after.waits_for_room:
                transaction.offer_room()  # there may be some left for the next in line
            return after

        return await self._tasks.change(transact)

    async def get(self, name: str) -> Plan:
        """Returns the plan with this id, or raises NotFound."""
        return await self._database.read(lambda connection: plan_rows.load(connection, name))

    async def made_with(self, key: str) -> Plan | None:
        """Returns the plan that was created with this idempotency key, if any."""
        has_key = plans.c.key == key
        return await self._database.read(lambda connection: plan_rows.find(connection, has_key))

    async def unfinished(self) -> list[str]:
        """Returns the ids of the plans that need a workflow."""
        is_open = or_(plans.c.state.in_(OPEN_STATES), plans.c.waits_for == "forge")
        query = select(plans.c.id).where(is_open)
        return await self._database.read(lambda connection: list(connection.scalars(query)))

    async def page(
        self, limit: int, before: int | None, wanted: Callable[[Plan], bool] = lambda _: True
    ) -> tuple[list[Plan], int | None]:
        """Returns a page of plans, newest first, and the next page's cursor."""
        return await self._database.read(
            lambda connection: task_rows.newest(connection, plans, Plan, limit, before, wanted)
        )

    async def claim_notice(self) -> Plan | None:
        """Returns a plan that has an unsent notification, if any, and marks that as sent."""

        def claim(connection: Connection) -> Plan | None:
            if plan := plan_rows.find(connection, _HAS_NOTICE):
                connection.execute(update(plans).filter_by(id=plan.id).values(has_notice=False))
            return plan

        any_id = select(plans.c.id).where(_HAS_NOTICE).limit(1)
        if await self._database.glance(lambda connection: connection.scalar(any_id)):
            return await self._database.write(claim)
        return None
