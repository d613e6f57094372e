"""Starts, finds and lists plans."""

from typing import Protocol

from adapters.dependencies import HasRepos, HasStore
from adapters.git.mirror import create_bare
from adapters.git.runner import GitError
from adapters.store import attachments
from adapters.store.plan_rows import no_such_plan
from adapters.store.store import Store
from adapters.store.transaction import Transaction
from domain.access.names import Author
from domain.agents.invocation import new_id
from domain.errors import BadInput
from domain.plans.plan import Plan, PlanIssue
from domain.plans.request import NewPlan
from domain.task.attachments import references
from domain.task.branch_names import branch_for
from domain.task.model import Task
from services.developer_requests import permitted_request
from services.plan_tasks import PlanNeeds, PlanTasks, draft_for
from services.principals import Principal, author_of
from services.rights import can_see, refusals_audited, refuse_as_missing
from services.task_creation import repeat_key
from services.task_drafts import existing_repo

_USUAL_TEMPLATE = "plan/{alias}-{slug}"


class PlanCreationNeeds(PlanNeeds, HasStore, Protocol):
    """What starting a plan needs."""


async def start_plan(
    resources: PlanCreationNeeds,
    repos: HasRepos,
    principal: Principal,
    request: NewPlan,
    idempotency_key: str | None = None,
) -> Plan:
    """Creates a plan, and starts its planner unless it has its steps already.

    A repeat with the same idempotency key returns the first plan.
    """
    async with refusals_audited(resources.store, principal, "create", "plan"):
        request = permitted_request(principal, request, resources.config)
        plan = await draft_plan(resources, request, author_of(principal))
        await _require_base(repos, draft_for(resources, plan, "result"))
        key = repeat_key(principal, idempotency_key, request)
    return await store_plan(resources, plan, request, key)


async def get_plan(store: Store, principal: Principal, plan_id: str) -> Plan:
    """Returns a plan. Raises `NotFound` if it is missing or hidden."""
    plan = await store.plans.get(plan_id)
    if not can_see(principal, plan.repo):
        await refuse_as_missing(store, principal, plan_id, no_such_plan(plan_id))
    return plan


async def list_plans(
    store: Store, principal: Principal, limit: int, before: int | None
) -> tuple[list[Plan], int | None]:
    """Returns a page of plans, newest first, and the next page's cursor."""
    return await store.plans.page(limit, before, lambda plan: can_see(principal, plan.repo))


async def draft_plan(
    resources: PlanCreationNeeds, request: NewPlan, author: Author, issue: PlanIssue | None = None
) -> Plan:
    """Returns a plan with no steps yet, and with its repo, its agents and its branch chosen."""
    config = resources.config
    plan_id = new_id("plan")
    repo = request.repo or config.orchestrator.default_repo
    if not repo:
        await create_bare(resources.data.new_repo(plan_id))
    repo = existing_repo(repo or str(resources.data.new_repo(plan_id)), config)

    agent = request.agent or config.orchestrator.usual_agent
    # A goal is no script, so choosing `shell` for the steps does not make it the planner.
    can_plan = config.agent(agent).harness != "shell"
    planner = request.planner or (agent if can_plan else config.orchestrator.usual_agent)
    config.agent(planner)  # this raises if there is no such agent
    settings = request.but(repo=repo, agent=agent, planner=planner, steps=None, attachments=None)
    plan = Plan(id=plan_id, title="", branch="", request=settings, steps={}, issue=issue)
    files = references(request.attachments, config.limits.attachment_bytes)
    plan = plan.but(author=author, attachments=files)
    # The title and the repo's settings are worked out as they are for a task.

    sample = draft_for(resources, plan, "result")
    if not sample.spec.deliver:
        raise BadInput(
            'A plan lands its steps on a branch of the repo, which `deliver = "none"` rules out.'
        )
    plan = plan.but(title=sample.spec.title, is_approved=bool(request.approved))
    return plan.but(repo=sample.spec.repo_id, branch=_branch_of(plan, sample))


async def store_plan(
    resources: PlanCreationNeeds, plan: Plan, request: NewPlan, key: str | None
) -> Plan:
    """Stores a drafted plan, with the request's steps or else with its planner's task."""

    def begin(transaction: Transaction, plan: Plan) -> Plan:
        owner = attachments.PLAN_OWNER + plan.id
        attachments.keep(transaction.connection, owner, plan.attachments, request.attachments or ())
        tasks = PlanTasks(resources, transaction)
        if request.steps is None:
            return tasks.ask_planner(plan)
        return tasks.propose(plan, request.steps)

    return await resources.store.plans.create(plan, begin, key)


def _branch_of(plan: Plan, sample: Task) -> str:
    """Returns the name that the repo's template gives, made unique by a part of the plan's id."""
    alias = plan.id.removeprefix("plan_")[:8]
    spec = sample.spec.but(
        branch_template=sample.spec.branch_template or _USUAL_TEMPLATE,
        issue=plan.issue.issue if plan.issue else None,
    )
    name = branch_for(plan.id, alias, spec)
    return name if alias in name else f"{name}-{alias}"


async def _require_base(repos: HasRepos, sample: Task) -> None:
    """Raises `BadInput` if the repo cannot be read or lacks the base. An outage is no error."""
    try:
        listing = await repos.branch(sample).list_origin()
    except GitError as error:
        if error.is_the_network:
            return
        raise BadInput(str(error)) from None
    if not sample.spec.base_commit:
        listing.choose_base(sample.spec.base)
