"""Keeps a task in sync with its forge: reads its pull request, and updates its status comment."""

import hashlib
import logging
from typing import Protocol

from temporalio import activity
from temporalio.exceptions import ApplicationError

from activities.forge.commit_status import post_if_rejected
from activities.forge.repair import repair_if_needed
from activities.forge.task_lock import locked_task
from activities.heartbeat import heartbeating
from activities.outages import retry_delay
from adapters.dependencies import HasConfig, HasDataFolder, HasForges, HasRepos, HasStore
from adapters.forges.project import Project
from adapters.forges.refusals import ignoring_refusal
from adapters.git.runner import GitError
from adapters.store.store import Store
from domain.errors import ForgeUnavailable, Refusal
from domain.forge import comment_text
from domain.task.commands import Commented
from domain.task.model import Task
from domain.workflow_names import SYNC_FORGE
from domain.workflow_types import TaskRef
from services.forge_events import handle_pull_request

log = logging.getLogger("shiftboss")


class _Needs(HasConfig, HasDataFolder, HasForges, HasRepos, HasStore, Protocol): ...


class ForgeActivities:
    """The activity of the workflow that runs beside each task on a forge."""

    def __init__(self, resources: _Needs) -> None:
        self._resources = resources

    @activity.defn(name=SYNC_FORGE)
    async def tend(self, ref: TaskRef) -> None:
        """Syncs a task with its forge. After a rate limit, the retry waits for the limit's end."""
        try:
            async with heartbeating():
                await sync_with_forge(self._resources, ref.task_id)
                await post_if_rejected(self._resources, ref.task_id)
        except ForgeUnavailable as error:
            raise ApplicationError(str(error), next_retry_delay=retry_delay(error)) from None
        except (Refusal, GitError) as error:
            # The next poll or webhook tries again.
            log.warning("Task %s: %s", ref.task_id, error)


async def sync_with_forge(resources: _Needs, task_id: str) -> None:
    """Acts on the state of the task's pull request, and updates the comment on the task's issue."""
    tasks = resources.store.tasks
    async with locked_task(resources.store, resources.data, task_id) as task:
        if not task.deleted and (project := resources.forges.project_of(task)):
            try:
                await _sync_pull_request(resources, project, task)
            finally:
                await _update_status_comment(resources.store, project, await tasks.get(task_id))


def member_may_open_pull(task: Task) -> bool:
    """Says whether the task's fleet member may have opened a pull request that is not yet known."""
    return not task.pull and task.is_away and task.attempt.self_run


async def _sync_pull_request(resources: _Needs, project: Project, task: Task) -> None:
    """Records the pull request's state and repairs it if need be, or finds a member's own."""
    if task.pull and task.pull.state != "merged":
        details = await project.pull(task.pull.number)
        task = await handle_pull_request(resources, task, details.pull)
        if task.open_pull and task.settled and not task.merging:
            await repair_if_needed(resources, project, task, details)
    elif member_may_open_pull(task) and task.base and task.base.branch:
        found = await project.find_pull(task.branch, task.base.branch)
        if found and found.pull.state == "open" and await project.can_write(found.author or ""):
            await handle_pull_request(resources, task, found.pull)


async def _update_status_comment(store: Store, project: Project, task: Task) -> None:
    """Writes the task's one comment on its issue, if the text has changed."""
    text = comment_text.status_comment(task)
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    comment_id, written_digest = task.comment or (None, None)
    if not task.spec.issue or digest == written_digest:
        return
    number = task.spec.issue.number
    if comment_id is None:
        # A crash may have come between writing the comment and recording its id.
        marker = comment_text.status_marker(task)
        comments = await project.comments(number)
        ours = (comment.id for comment in comments if comment.text.startswith(marker))
        comment_id = next(ours, None)
    comment_id = await _edit_or_add_comment(project, number, text, comment_id)
    await store.tasks.command(task.id, Commented(id=comment_id, digest=digest))


async def _edit_or_add_comment(
    project: Project, number: int, text: str, comment_id: int | None
) -> int:
    """Edits a comment, or adds one if there is none or someone deleted it. Returns its id."""
    if comment_id:
        with ignoring_refusal(404):
            if edited_id := await project.write_comment(number, text, comment_id):
                return edited_id
    return await project.write_comment(number, text)
