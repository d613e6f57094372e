"""Makes a plan of a labelled issue, and follows the commands in that issue's comments."""

from functools import partial
from typing import Protocol

from adapters.forges.project import Project
from adapters.store.transaction import Transaction
from domain.errors import BadInput, Refusal
from domain.forge.issue_request import request_for_issue
from domain.forge.model import Comment, Issue, IssueSnapshot
from domain.forge.repair import instruction_in
from domain.parsing import parse
from domain.plans import comment_text
from domain.plans.plan import Plan, PlanIssue
from domain.plans.request import NewPlan
from domain.text import storable
from domain.workflow_ids import plan_workflow_id
from services.issue_approval import comment_once
from services.plan_verbs import Abort, Approve, SteeringNeeds, Verb, apply_verb, verb_named
from services.plans import PlanCreationNeeds, draft_plan, store_plan
from services.principals import ForgeUser, author_of, name_of


class _Needs(PlanCreationNeeds, SteeringNeeds, Protocol): ...


async def plan_of_issue(resources: _Needs, forge: str, repo: str, number: int) -> Plan | None:
    """Returns the plan that was made of an issue, if any."""
    return await resources.store.plans.made_with(_key(forge, Issue(repo=repo, number=number)))


async def start_plan_for(resources: _Needs, forge: str, snapshot: IssueSnapshot, repo: str) -> Plan:
    """Creates the plan for an issue that a writer has labelled."""
    task = request_for_issue(snapshot, resources.config, repo)
    fields = task.model_dump(include={"title", "repo", "agent", "labels", "mode"})
    fields |= {"goal": task.prompt, "planner": task.agent}
    request = parse(NewPlan, fields, f"Issue {snapshot.issue.task_id}")
    author = author_of(ForgeUser(forge, snapshot.approved_by))
    issue = PlanIssue(forge=forge, issue=snapshot.issue)
    plan = await draft_plan(resources, request, author, issue)
    return await store_plan(resources, plan, request, _key(forge, snapshot.issue))


async def abort_for_closed_issue(resources: _Needs, plan: Plan, by: ForgeUser) -> None:
    """Aborts a plan whose issue has been closed.

    A plan is aborted for this only once, so a person can retry it while the issue stays closed.
    """

    def work(transaction: Transaction, plan: Plan) -> Plan:
        if not plan.issue or plan.issue.was_closed:
            return plan
        plan = plan.but(issue=plan.issue.but(was_closed=True))
        return plan if plan.has_ended else _apply(resources, transaction, plan, Abort(), by)

    await resources.store.plans.change(plan.id, work)


async def follow_comments(resources: _Needs, project: Project, plan: Plan) -> None:
    """Applies each new `/shiftboss` comment on the plan's issue whose author has write access."""
    assert plan.issue is not None
    number = plan.issue.issue.number
    for comment in sorted(await project.comments(number), key=lambda comment: comment.id):
        is_command = comment.id > plan.issue.last_read and instruction_in(comment.text)
        if is_command and await project.can_write(comment.author):
            try:
                await _apply_comment(resources, plan.id, comment)
            except _PlanNotPosted:
                return
            except (BadInput, Refusal) as refusal:
                who = name_of(ForgeUser(plan.issue.forge, comment.author))
                await resources.store.audit.record(who, "comment", plan.id, str(refusal), "refused")
                await comment_once(project, number, comment_text.refusal(comment.id, str(refusal)))
                await resources.store.plans.change(plan.id, partial(_mark_read, comment))


class _PlanNotPosted(Exception):
    """An approval came before the plan's steps were posted on the issue, so it has to wait."""


async def _apply_comment(resources: _Needs, plan_id: str, comment: Comment) -> None:
    def work(transaction: Transaction, plan: Plan) -> Plan:
        assert plan.issue is not None
        if comment.id <= plan.issue.last_read:
            return plan
        verb = _verb_in(comment)
        if isinstance(verb, Approve):
            if plan.owes_comment:
                raise _PlanNotPosted
            is_answer = plan.issue.comment is not None and comment.id > plan.issue.comment
            plan.require(is_answer, "only what it has shown here first can be approved")
        by = ForgeUser(plan.issue.forge, comment.author)
        plan = _apply(resources, transaction, plan, verb, by)
        return _mark_read(comment, transaction, plan)

    await resources.store.plans.change(plan_id, work)


def _verb_in(comment: Comment) -> Verb:
    word, *rest = storable(instruction_in(comment.text) or "").split(maxsplit=1)
    verb = verb_named(word.lower().rstrip(".:!"), "".join(rest))
    if verb is None:
        raise BadInput("After /shiftboss, write approve, revise, retry, abort or merge.")
    return verb


def _apply(
    resources: _Needs, transaction: Transaction, plan: Plan, verb: Verb, by: ForgeUser
) -> Plan:
    transaction.signal(plan_workflow_id(plan.id), verb.name, name_of(by))
    return apply_verb(resources, transaction, plan, verb, by)


def _mark_read(comment: Comment, _transaction: Transaction, plan: Plan) -> Plan:
    assert plan.issue is not None
    return plan.but(issue=plan.issue.but(last_read=max(comment.id, plan.issue.last_read)))


def _key(forge: str, issue: Issue) -> str:
    return f"issue:{forge}:{issue.task_id.lower()}"
