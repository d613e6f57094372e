"""Webhooks from Gitea, Forgejo and GitHub."""

from fastapi import APIRouter, Request

from adapters.forges.project import Project
from adapters.forges.registry import KINDS
from adapters.forges.webhooks import Delivery, event_of, open_envelope
from api.bodies import parse_json, stream_body
from api.fleet.errors import Route
from api.service import Service, TheService
from domain.errors import Malformed
from domain.forge.repair import instruction_in
from domain.parsing import parse
from domain.task.commands import Pushed
from domain.task.model import Task
from domain.values import Value
from services.forge_events import belongs_to, handle_issue, handle_pull_request, task_of_branch
from services.runs import review_if_wanted

router = APIRouter(prefix="/webhooks", route_class=Route)

_ISSUE_ACTIONS = ("opened", "reopened", "labeled", "label_updated", "closed")
# All events about pull requests and their reviews are used too.
_USED = ("issues", "issue_label", "issue_comment", "push", "status", "check_run", "workflow_run")


class Accepted(Value):
    accepted: bool = True
    task_id: str | None = None


async def receive(service: TheService, request: Request) -> Accepted:
    """Any of these paths takes any configured forge's events: the signature says whose they are."""
    config, event = service.config, event_of(request.headers)
    raw = b"".join([chunk async for chunk in stream_body(request, config.limits, "webhook_bytes")])
    signers, text = open_envelope(config.forges, request.headers, raw)
    if not isinstance(payload := parse_json(text, config.limits), dict):
        raise Malformed("The payload must be a JSON object.")
    if event not in _USED and not event.startswith("pull_request"):
        return Accepted()
    delivery = parse(Delivery, payload, "The payload")
    forge = next(
        (name for name in signers if config.forges[name].hosts(delivery.repository.html_url)),
        signers[0],
    )
    task = await _dispatch(service, forge, event, delivery)
    return Accepted(task_id=task.id if task else None)


for _kind in KINDS:
    router.add_api_route(f"/{_kind}", receive, methods=["POST"], name=f"{_kind}_webhook")


async def _dispatch(service: Service, forge: str, event: str, delivery: Delivery) -> Task | None:
    project = service.resources.forges.project(forge, delivery.repository.full_name)
    if event in ("issues", "issue_label"):
        return await _issue(service, forge, delivery)
    if event == "push":
        task = await task_of_branch(
            service.resources, project, delivery.ref.removeprefix("refs/heads/")
        )
        return await service.tasks.command(task.id, Pushed()) if task else None
    if event == "pull_request" and delivery.pull_request:
        await review_if_wanted(service.resources, forge, project, delivery.pull_request.details())
    task = await (_pull if event.startswith("pull_request") else _in_review)(
        service, project, delivery
    )
    if task:  # events can come late and out of order, so the rest is asked of the forge itself
        await service.tasks.look_at_forge(task.id)
    return task


async def _issue(service: Service, forge: str, delivery: Delivery) -> Task | None:
    if delivery.issue is None:
        raise Malformed("The payload: `issue` is required.")
    if delivery.action not in _ISSUE_ACTIONS or delivery.issue.pull_request:
        return None
    news = delivery.issue.news(
        delivery.repository.full_name, KINDS[service.config.forges[forge].kind].source
    )
    news = news.but(is_open=False) if delivery.action == "closed" else news
    sender = delivery.sender.login if delivery.sender else ""
    return await handle_issue(
        service.resources, forge, news, sender, is_new=delivery.action == "opened"
    )


async def _pull(service: Service, project: Project, delivery: Delivery) -> Task | None:
    if delivery.pull_request is None:
        raise Malformed("The payload: `pull_request` is required.")
    details = delivery.pull_request.details()
    if not (task := await task_of_branch(service.resources, project, details.branch)):
        return None
    is_news = delivery.action == "opened" and (
        not task.pull or task.pull.number < details.pull.number
    )
    if (details.pull.state == "merged" and delivery.action in ("closed", "merged")) or (
        is_news and (not details.author or await project.can_write(details.author))
    ):
        return await handle_pull_request(service.resources, task, details.pull)
    return task


async def _in_review(service: Service, project: Project, delivery: Delivery) -> Task | None:
    """A comment names its pull request by number, and CI by commit."""
    if delivery.comment and not instruction_in(delivery.comment.body or ""):
        return None
    number, commit = delivery.issue and delivery.issue.number, delivery.tested_commit
    for task in await service.tasks.on_forge():
        pull = task.open_pull
        if (
            pull
            and (pull.number == number or pull.head == commit)
            and belongs_to(service.resources, task, project)
        ):
            return task
    return None
