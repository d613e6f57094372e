"""Tends a task's issue and pull request: reads what became of them, starts a repair, and keeps one comment true."""

import hashlib
import logging
from datetime import UTC, datetime, timedelta

from temporalio import activity
from temporalio.exceptions import ApplicationError

from activities.forge.repair import review
from activities.task.context import heartbeating
from adapters.concurrency import locked
from adapters.forges.project import Project
from adapters.git.runner import GitError
from adapters.resources import Resources
from domain.errors import ForgeAway, ForgeRefusal, Refusal
from domain.forge import comment_text
from domain.task.commands import Commented
from domain.task.model import Task
from domain.workflow_types import SYNC_FORGE, TaskRef
from services.forge_events import handle_pull_request


class ForgeActivities:
    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    @activity.defn(name=SYNC_FORGE)
    async def tend(self, ref: TaskRef) -> None:
        try:
            async with heartbeating():
                await sync_with_forge(self._resources, ref.task_id)
        except ForgeAway as error:
            delay = (
                max(error.until - datetime.now(UTC), timedelta(seconds=1)) if error.until else None
            )
            raise ApplicationError(str(error), next_retry_delay=delay) from None
        except (Refusal, GitError) as error:  # the next poll or webhook tries again
            logging.getLogger("shiftboss").warning("Task %s: %s", ref.task_id, error)


async def sync_with_forge(resources: Resources, task_id: str) -> None:
    tasks = resources.store.tasks
    async with locked(resources.data.forge_lock((await tasks.get(task_id)).alias)):
        task = await tasks.get(task_id)
        if not task.deleted and (project := resources.forges.project_of(task)):
            try:
                await _follow_pull(resources, project, task)
            finally:
                await _update_comment(resources, project, await tasks.get(task_id))


def may_open_its_own(task: Task) -> bool:
    return not task.pull and task.is_away and task.attempt.self_run


async def _follow_pull(resources: Resources, project: Project, task: Task) -> None:
    if task.pull and task.pull.state != "merged":
        details = await project.pull(task.pull.number)
        task = await handle_pull_request(resources, task, details.pull)
        if task.open_pull and task.settled and not task.merging:
            await review(resources, project, task, details)
    elif may_open_its_own(task) and task.base and task.base.branch:
        found = await project.find_pull(task.branch, task.base.branch)
        if found and found.pull.state == "open" and await project.can_write(found.author or ""):
            await handle_pull_request(resources, task, found.pull)


async def _update_comment(resources: Resources, project: Project, task: Task) -> None:
    text = comment_text.status_comment(task)
    digest, (known, written) = (
        hashlib.sha256(text.encode()).hexdigest()[:16],
        task.comment or (None, None),
    )
    if not task.spec.issue or digest == written:
        return
    number, comment = task.spec.issue.number, None
    if known is None:  # a crash may have come between writing it and noting that
        ours = (
            one.id
            for one in await project.comments(number)
            if one.text.startswith(comment_text.status_marker(task))
        )
        known = next(ours, None)
    if known:
        try:
            comment = await project.write_comment(number, text, known)
        except ForgeRefusal as refusal:
            if refusal.status != 404:  # someone deleted it
                raise
    comment = comment or await project.write_comment(number, text)
    await resources.store.tasks.command(task.id, Commented(id=comment, digest=digest))
