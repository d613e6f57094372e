"""Shows tasks with their prompts, which are stored apart from them."""

from collections.abc import Sequence

from api.app_state import Service
from api.threads.views import ThreadsTask, show
from domain.task.model import Task
from domain.text import hide, redact

_SHORT_PROMPT_CHARACTERS = 500


async def with_whole_prompt(service: Service, task: Task) -> ThreadsTask:
    """Shows one task, with the whole of its prompt."""
    prompts = await service.tasks.prompts([task])
    return show(task, redact(hide(prompts.get(task.id, ""), service.config.secrets_of(task.spec))))


async def with_short_prompts(service: Service, tasks: Sequence[Task]) -> list[ThreadsTask]:
    """Shows tasks for a list or an event, whose cost must not grow with the prompts."""
    starts = await service.store.threads.prompt_starts(tasks, _SHORT_PROMPT_CHARACTERS)
    return [show(task, starts.get(task.id, "")) for task in tasks]
