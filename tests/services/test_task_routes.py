"""The contracts' routes reach the use cases, and released handlers take their old arguments."""

from types import SimpleNamespace

import httpx
import pytest

from adapters.data_folder import DataFolder
from adapters.store.store import open_store
from api import app
from api.app_state import Service
from api.queue.tasks import cancel
from api.threads.tasks import get_task
from domain.config import Config
from domain.errors import Refusal
from domain.task.request import NewTask


@pytest.fixture
async def service(tmp_path):
    async with open_store(tmp_path / "store.db") as store:
        unused = dict.fromkeys(("engine", "gateway", "sandbox", "forges"))
        data = DataFolder(tmp_path)
        yield Service(SimpleNamespace(store=store, config=Config(), data=data, **unused))


@pytest.fixture
async def client(service):
    transport = httpx.ASGITransport(app.build(service))
    async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
        yield client


async def test_a_task_is_submitted_by_one_contract_and_steered_by_others(client):
    submitted = await client.post("/tasks", json={"id": "a/b", "command": "true"})
    assert submitted.status_code == 201

    annotated = await client.patch("/api/tasks/a%2Fb", json={"title": "New"})
    assert annotated.json()["title"] == "New"
    assert (await client.get("/api/tasks/a%2Fb")).json()["prompt"] == "true"

    assert (await client.delete("/tasks/a%2Fb")).status_code == 200
    refused = await client.delete("/tasks/a%2Fb")
    assert refused.status_code == 409
    assert refused.json()["error"]["message"].startswith("Task a/b is stopped")
    assert (await client.post("/api/tasks/a%2Fb/stop")).text == "Task is not running"

    assert (await client.delete("/api/tasks/a%2Fb")).status_code == 204
    assert (await client.get("/tasks/a%2Fb")).json()["error"]["code"] == "TASK_NOT_FOUND"


async def test_released_handlers_work_with_their_old_arguments(service):
    task = await service.create(NewTask(id="mine", prompt="true", agent="shell"))

    assert (await get_task(task)).id == task.alias
    assert (await cancel(task, service)).success
    with pytest.raises(Refusal, match="Task mine is stopped"):
        await cancel(task, service)
