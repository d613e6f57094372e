"""A webhook in a new forge's own form goes from the route to the task that it is about."""

import contextlib
from types import SimpleNamespace

import httpx
import pytest
from fastapi import FastAPI

from adapters.forges.gitea import GiteaProject
from adapters.forges.registry import KINDS, Forges
from api.fleet import webhooks
from domain.config import Config
from domain.errors import Forbidden
from domain.forge.events import PushEvent
from domain.task.commands import Pushed
from domain.task.request import NewTask, new_task
from services.forge_events import handle_event
from services.principals import FleetMember
from tests.support.tasks import NOW
from tests.unit.test_webhook_forms import SECRET, PlainTextForge, config_of


class PlainTextProject(PlainTextForge, GiteaProject):
    """Has Gitea's API, which these tests never call."""


class OneTask:
    def __init__(self, task):
        self.task = task
        self.commands = []

    async def find(self, name):
        return self.task if name == self.task.alias else None

    async def on_branch(self, branch):
        return [self.task] if branch == self.task.branch else []

    async def command(self, name, command):
        self.commands.append(command)
        return self.task


async def test_a_push_in_another_form_reaches_its_task(monkeypatch):
    monkeypatch.setitem(KINDS, "plain", PlainTextProject)
    config = config_of(b="plain")
    request = NewTask(prompt="Do it", agent="shell")
    task = new_task(request, config, "https://b.example/team/app.git", "0a1b2c3d", NOW)
    tasks = OneTask(task)
    app = FastAPI()
    app.include_router(webhooks.router)
    client = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://test")

    async with client, contextlib.aclosing(Forges(config, lambda: config)) as forges:
        resources = SimpleNamespace(forges=forges, store=SimpleNamespace(tasks=tasks))
        app.state.service = SimpleNamespace(config=config, resources=resources)
        body = f"team/app {task.branch}"
        refused, accepted = [
            await client.post("/webhooks/gitea", content=body, headers={"X-Plain-Token": token})
            for token in ("wrong", SECRET)
        ]

    assert refused.status_code == 401
    assert accepted.json() == {"accepted": True, "task_id": task.id}
    assert tasks.commands == [Pushed()]


async def test_only_a_forges_user_may_report_an_event():
    resources = SimpleNamespace(config=Config())
    with pytest.raises(Forbidden):
        await handle_event(resources, FleetMember(), PushEvent(repo="team/app", branch="topic"))
