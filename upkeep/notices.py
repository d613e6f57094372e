"""Tells people when a task needs them or has ended. A notice is claimed before it is sent, so none goes twice."""

import asyncio
import logging

from adapters.notifier import Notifier
from adapters.resources import Resources
from adapters.store import event_log
from domain.task.attention import note_on
from domain.task.model import Task
from domain.text import hide

_LOOK_SECONDS = 1


async def notify(resources: Resources, notifier: Notifier) -> None:
    database = resources.store.database
    while True:
        while await database.read(event_log.has_notices) and (
            claimed := await database.write(event_log.claim_notice)
        ):
            title, body = (
                hide(text, resources.config.secrets) for text in _words(resources, *claimed)
            )
            if not await notifier.send(title, body):
                logging.getLogger("shiftboss").warning(
                    "A notice about task %s could not be sent.", claimed[0].alias
                )
        await asyncio.sleep(_LOOK_SECONDS)


def _words(resources: Resources, task: Task, notice: str) -> tuple[str, str]:
    verdict = f" ({task.receipt.verdict})" if task.receipt else ""
    what = {"question": "has a question", "stuck": "needs a person"}.get(
        notice, f"is {task.state.replace('_', ' ')}{verdict}"
    )
    url = resources.config.orchestrator.public_url
    link = f"{url.rstrip('/')}/#/tasks/{task.alias}" if url else f"shiftboss show {task.alias}"
    return f"Task {task.alias} {what}", "\n".join(
        filter(None, [task.spec.title, note_on(task), task.pull.url if task.pull else None, link])
    )
