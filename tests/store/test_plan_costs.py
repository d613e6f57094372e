"""What a plan and its steps are shown to have cost."""

from types import SimpleNamespace

from adapters.store import task_rows
from domain.config import Config
from domain.plans.plan import Plan
from domain.plans.proposal import steps_for
from domain.plans.request import NewPlan, NewStep
from services.plan_views import show_plans
from tests.support.tasks import a_task


def plan_of_tasks(plan_id, **logins):
    """Returns a plan, and a task for each step, which uses a login or does not."""
    request = NewPlan(goal="The goal", agent="shell")
    plan = Plan(id=plan_id, title="", branch=plan_id, request=request, steps={})
    steps = steps_for(plan, [NewStep(name=name, prompt="true") for name in logins], Config())
    tasks = []
    for name, login in logins.items():
        task = a_task(id=name)
        tasks.append(task.but(spec=task.spec.but(plan=plan_id, labels=(plan.label,), login=login)))
    return plan.but(steps={name: step.but(task_id=name) for name, step in steps.items()}), tasks


async def test_the_cost_of_a_step_that_uses_a_login_is_unknown_and_so_is_its_plans(store):
    mixed, mixed_tasks = plan_of_tasks("plan_1", a=True, b=False)
    metered, metered_tasks = plan_of_tasks("plan_2", c=False)
    tasks = [*mixed_tasks, *metered_tasks]
    await store.database.write(lambda connection: task_rows.add_all(connection, tasks))

    views = await show_plans(SimpleNamespace(store=store, config=Config()), [mixed, metered])

    assert [view.usage.cost_usd for view in views] == [None, 0]
    assert [[step.cost_usd for step in view.steps] for view in views] == [[None, 0], [0]]
