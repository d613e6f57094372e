"""Tasks and reports, for tests below the API."""

import secrets
from datetime import UTC, datetime

from domain.config import Config
from domain.task.request import NewTask, new_task

NOW = datetime(2026, 1, 1, tzinfo=UTC)


def a_task(**fields):
    request = NewTask.model_validate({"prompt": "Do it", "agent": "shell"} | fields)
    return new_task(request, Config(), "/repo", secrets.token_hex(4), NOW)
