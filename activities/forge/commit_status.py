"""Posts a receipt on its commit, as a status on the forge."""

import logging
from typing import Protocol

from activities.forge.task_lock import locked_task
from adapters import logs
from adapters.concurrency import locked
from adapters.dependencies import HasConfig, HasDataFolder, HasForges, HasStore
from adapters.forges.legacy import status_poster
from domain.errors import ForgeRefusal
from domain.forge.commit_status import CONTEXT, is_news, status_for
from domain.receipts.receipt import Verdict
from domain.task.model import Task
from domain.text import redact

log = logging.getLogger("shiftboss")


class _Needs(HasConfig, HasDataFolder, HasForges, HasStore, Protocol): ...


async def post_delivered(resources: _Needs, task: Task) -> None:
    """Posts the status of the commit that has just been delivered, if the repo is on a forge."""
    if resources.forges.project_of(task):
        async with locked(resources.data.forge_lock(task.alias)):
            await _post(resources, task)


async def post_if_rejected(resources: _Needs, task_id: str) -> None:
    """Posts the status of a rejected commit that is on the forge already.

    Such a commit is never delivered. A person pushed it, or it passed the checks of an earlier
    attempt.
    """
    async with locked_task(resources.store, resources.data, task_id) as task:
        if task.deleted or not task.receipt or task.receipt.verdict is not Verdict.REJECTED:
            return
        pull_head = task.open_pull.head if task.open_pull else None
        if task.receipt.commit in (pull_head, task.delivered_commit):
            await _post(resources, task)


async def _post(resources: _Needs, task: Task) -> None:
    """Posts the status of the task's receipt, unless an earlier try did.

    A refusal is only logged, because the work is delivered all the same. An outage raises
    `ForgeUnavailable`, for the caller to wait out.
    """
    receipt = task.receipt
    assert receipt is not None
    project = resources.forges.project_of(task)
    poster = status_poster(project) if project else None
    # A task that has no commit of its own must not put a status on the base's.
    if poster is None or receipt.commit == receipt.base_commit:
        return
    config = resources.config
    link = _link_to(task, config.orchestrator.public_url)
    status = status_for(receipt, link, config.secrets_of(task.spec))
    try:
        if is_news(status, await poster.posted_statuses(receipt.commit)):
            await poster.post_status(receipt.commit, status)
    except ForgeRefusal as refusal:
        message = (
            f"The commit status `{CONTEXT}` was not posted on {receipt.commit[:12]}. {refusal} "
            "The token needs the right to write commit statuses."
        )
        if receipt.deliverable:
            message += f" Then `shiftboss deliver {task.alias}` posts it."
        log.warning("Task %s: %s", task.id, message)
        logs.note(resources.data.log(task.alias), message)


def _link_to(task: Task, public_url: str | None) -> str | None:
    """Returns the address of the task's page on the dashboard, if others can reach that."""
    return f"{redact(public_url).rstrip('/')}/#/tasks/{task.alias}" if public_url else None
