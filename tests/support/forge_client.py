"""Runs Shiftboss's dealings with a forge in the test's own process.

There is a real store, and no engine or agent.
"""

import contextlib
import dataclasses
import tomllib

from activities.forge.sync import sync_with_forge
from adapters.data_folder import DataFolder
from adapters.forges.registry import Forges
from adapters.resources import Resources
from adapters.store import task_rows
from adapters.store.store import open_store
from domain.config import Config
from domain.task.request import NewTask, new_task
from domain.task.states import State
from tests.support.tasks import NOW


@contextlib.asynccontextmanager
async def connected(project, folder, token=None):
    """Yields a ForgeClient that has the project as its repo `app`."""
    config = Config.model_validate(tomllib.loads(project.forge.config(0.01, token, project)))
    data = DataFolder(folder / "data")
    data.create()
    async with (
        open_store(data.database) as store,
        contextlib.aclosing(Forges(config, lambda: config)) as forges,
    ):
        unused = dict.fromkeys(field.name for field in dataclasses.fields(Resources))
        resources = Resources(
            **unused | {"config": config, "data": data, "store": store, "forges": forges}
        )
        yield ForgeClient(resources, project)


class ForgeClient:
    def __init__(self, resources, project):
        self.resources, self._project, self._tasks = resources, project, resources.store.tasks
        self.adapter = resources.forges.project(project.forge.kind, project.full_name)

    async def open_pull(self):
        """Puts a task in review.

        Its pull request is by the token's user, and changes line 1 of `answer.py`.
        """
        request = NewTask(prompt="Do it", agent="shell")
        task = new_task(request, self.resources.config, "app", "0a1b2c3d", NOW)
        self._project.commit(task.branch, {"answer.py": "ANSWER = 42\n"})
        self.pull = (await self.adapter.open_pull(task.branch, "main", "Do it", "Done")).pull
        self.task = await self._tasks.create(
            task.but(state=State.IN_REVIEW, pull=self.pull), "Do it", most_open=1
        )

    async def look(self):
        """Looks at the pull request once, and returns what the agent is told, if anything.

        The task is then in review again, as after a round of repair that changed nothing.
        """
        await sync_with_forge(self.resources, self.task.id)
        self.task = await self._tasks.get(self.task.id)
        if self.task.state is not State.QUEUED:
            return None
        *_, told = await self._tasks.messages(self.task, last=self.task.told)
        await self.put_in(State.IN_REVIEW)
        return told

    async def put_in(self, state, **changes):
        before, self.task = self.task, self.task.but(state=state, **changes)

        def save(transaction):
            task_rows.save(transaction.connection, before, self.task, "Test", None)

        await self._tasks.change(save)
