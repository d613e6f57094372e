"""What news from a forge does to tasks. Webhooks and polling both end here, and a repeat changes nothing."""

import asyncio
import contextlib
import logging
from datetime import timedelta

from adapters.forges.project import Project
from adapters.git.runner import GitError
from adapters.resources import Resources
from adapters.store.tasks import IdempotencyKey
from domain.errors import Refusal, ShiftbossError
from domain.fleet import needs
from domain.forge import comment_text
from domain.forge.model import IssueSnapshot, Labelling, Pull, task_names
from domain.receipts.receipt import Change, Receipt, Verdict
from domain.task.commands import Halt, PullRequestChanged
from domain.task.model import Task
from domain.task.request import request_for
from services.submission import draft_task

log = logging.getLogger("shiftboss")

_MEASURING_SECONDS = 5  # a webhook must be answered within ten


async def handle_issue(
    resources: Resources, forge: str, news: IssueSnapshot, sender: str = "", is_new: bool = False
) -> Task | None:
    """`sender` opened or labelled it. Returns its task, if it has one now."""
    tasks, project = resources.store.tasks, resources.forges.project(forge, news.issue.repo)
    key = f"issue:{news.issue.task_id.lower()}"
    if task := await tasks.made_with(key):
        if not belongs_to(resources, task, project):
            raise Refusal(
                f"Issue {news.issue.task_id} has the same name as one on another forge, which has a task."
            )
        if task.deleted:
            return None
        return task if news.is_open else await _stop(resources, task, project, news)
    if not news.is_open or not needs(news.labels):
        return None
    givers = {} if is_new else await project.labellers(news.issue.number)
    news = news.but(labels=await _rightful_labels(project, news, givers, sender))
    if not needs(news.labels):
        log.warning(
            "Issue %s is left alone: nobody with write access gave it its label.",
            news.issue.task_id,
        )
        return None
    if not await _is_as_approved(project, news, givers, sender):
        return None
    request = request_for(news, resources.config, resources.config.repo_at(forge, project.name))
    task = draft_task(
        request, resources.config, resources.data, await tasks.unused_alias(), check_model=False
    )
    task = task.but(branch=news.issue.branch, spec=task.spec.but(issue=news.issue))
    return await tasks.create(
        task,
        request.prompt,
        most_open=resources.config.limits.open_tasks,
        once=IdempotencyKey(key, ""),
    )


async def handle_pull_request(resources: Resources, task: Task, pull: Pull) -> Task:
    if pull == task.pull or pull.number <= task.merged_pull:
        return task
    checked = (
        one for one in (task.receipt, task.last_delivered) if one and one.commit == pull.head
    )
    receipt = (
        next(checked, None) or await _receipt_for_merged(resources, task, pull)
        if pull.state == "merged"
        else None
    )
    with contextlib.suppress(Refusal):
        return await resources.store.tasks.command(
            task.id, PullRequestChanged(pull=pull, receipt=receipt)
        )
    return await resources.store.tasks.get(task.id)


async def task_of_branch(resources: Resources, project: Project, branch: str | None) -> Task | None:
    for name in task_names(branch or ""):
        task = await resources.store.tasks.find(name)
        if (
            task
            and not task.deleted
            and task.branch == branch
            and belongs_to(resources, task, project)
        ):
            return task
    return None


def belongs_to(resources: Resources, task: Task, project: Project) -> bool:
    own = resources.forges.project_of(task)
    return own is not None and own.url.lower() == project.url.lower()


async def _is_as_approved(
    project: Project, news: IssueSnapshot, givers: dict[str, Labelling], sender: str
) -> bool:
    """An issue's author can rewrite it after it was labelled, and the forges say only when it last changed."""
    given = [givers[label] for label in news.labels if label in givers and needs([label])]
    if (
        news.author is None
        or all(one.by == sender for one in given)
        or await project.can_write(news.author)
    ):
        return True
    approvals = [
        one.at for one in givers.values() if one.at and one.by in {giver.by for giver in given}
    ]
    if approvals and news.updated_at and news.updated_at <= max(approvals) + timedelta(seconds=1):
        return True
    notice = comment_text.changed_since_labelled(max(approvals, default=None))
    if not any(
        one.text.startswith(notice.partition("\n")[0])
        for one in await project.comments(news.issue.number)
    ):
        await project.write_comment(news.issue.number, notice)
    return False


async def _rightful_labels(
    project: Project, news: IssueSnapshot, givers: dict[str, Labelling], sender: str
) -> tuple[str, ...]:
    """An issue template lets anyone give a label."""
    asking = {
        label: givers.get(label, Labelling(by=sender)).by for label in news.labels if needs([label])
    }
    writers = {user for user in set(asking.values()) if await project.can_write(user)}
    return tuple(label for label in news.labels if label not in asking or asking[label] in writers)


async def _stop(resources: Resources, task: Task, project: Project, news: IssueSnapshot) -> Task:
    if task.state.ended or (
        task.retried_at and news.closed_at and news.closed_at < task.retried_at
    ):
        return task
    if task.open_pull:  # merging it closes the issue, and that news can come first
        task = await handle_pull_request(
            resources, task, (await project.pull(task.open_pull.number)).pull
        )
    if not task.merging and not task.state.ended:
        with contextlib.suppress(Refusal):
            return await resources.store.tasks.command(
                task.id, Halt(verb="stop", reason="Its issue was closed.")
            )
    return task


async def _receipt_for_merged(resources: Resources, task: Task, pull: Pull) -> Receipt:
    change, branch = Change(commit=pull.head, base_commit=pull.head), resources.branch(task)
    if task.base and pull.head:
        with contextlib.suppress(TimeoutError, GitError, ShiftbossError):
            async with asyncio.timeout(_MEASURING_SECONDS):
                await branch.mirror.update(branch.origin, await branch.origin.list(), [pull.head])
                change = await branch.measure(task.base, pull.head)
    change = change.but(warnings=("A person merged this commit. Shiftboss had not checked it.",))
    return Receipt(**dict(change), verdict=Verdict.UNCHECKED, summary=f"Merged {pull.url}")
