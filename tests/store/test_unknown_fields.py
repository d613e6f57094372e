"""A process that rewrites a stored document keeps the fields that a newer release wrote."""

import json

from sqlalchemy import select, update

from adapters.store import schema
from domain.agents.invocation import Invocation, Session
from domain.config import Agent, Config, PipelineStep
from domain.fleet import Member
from domain.llm.messages import text_message
from domain.llm.usage import Tokens
from domain.pipelines.run import Run, StepRun
from domain.races.race import Race
from domain.task.attempt import Attempt, Claimant
from domain.task.commands import Halt, Retry
from domain.task.recipe import Recipe
from tests.support.tasks import NOW, a_task


class NewerRelease:
    """Adds a field to some parts of a table's only document. A path is a tuple of keys."""

    def __init__(self, store, table, *paths):
        self._database = store.database
        self._table = table
        self._paths = [(), *paths]

    async def write(self):
        document = await self._read()
        for path in self._paths:
            self._part(document, path)["later"] = list(path)
        statement = update(self._table).values(document=json.dumps(document))
        await self._database.write(lambda connection: connection.execute(statement).close())

    async def read_back(self):
        """Returns the document, having checked that each added field is still in its place."""
        document = await self._read()
        for path in self._paths:
            assert self._part(document, path).get("later") == list(path)
        return document

    async def _read(self):
        query = select(self._table.c.document)
        return json.loads(await self._database.read(lambda connection: connection.scalar(query)))

    @staticmethod
    def _part(document, path):
        for key in path:
            document = document[key]
        return document


def a_member(**fields):
    facts = {"id": "m", "kind": "cli", "hostname": "h", "capabilities": (), "max_concurrency": 1}
    return Member(**facts | fields, registered_at=NOW, seen_at=NOW)


async def test_a_task_keeps_them_through_a_stop_and_a_retry(store):
    task = await store.tasks.create(a_task(), "Do it", most_open=10, once=None)
    newer = NewerRelease(store, schema.tasks, ("spec",), ("spec", "recipe"), ("repairs",))
    await newer.write()
    await store.tasks.record(task.id, Halt(verb="stop"))
    await store.tasks.record(task.id, Retry(recipe=Recipe(setup="make")))
    assert (await newer.read_back())["spec"]["recipe"]["setup"] == "make"


async def test_a_run_keeps_them_in_its_steps_and_their_settings(store):
    step = StepRun(settings=PipelineStep(agent="a"))
    run = await store.runs.create(Run(pipeline="p", steps={"first": step}), {})
    newer = NewerRelease(store, schema.runs, ("steps", "first"), ("steps", "first", "settings"))
    await newer.write()
    await store.runs.steer(run.id, "abort")
    assert (await newer.read_back())["steps"]["first"]["state"] == "skipped"


async def test_a_race_keeps_them(store):
    race = await store.races.create(Race(), [a_task()], "Do it", 10, None)
    newer = NewerRelease(store, schema.races)
    await newer.write()
    await store.races.abort(race.id)
    assert (await newer.read_back())["state"] == "aborted"


async def test_a_member_keeps_them_through_a_heartbeat(store):
    await store.fleet.register(a_member(), "hash")
    newer = NewerRelease(store, schema.members)
    await newer.write()
    await store.fleet.heartbeat("m", "draining")
    assert (await newer.read_back())["status"] == "draining"


async def test_a_member_keeps_them_when_it_registers_again(store):
    await store.fleet.register(a_member(), "hash")
    newer = NewerRelease(store, schema.members)
    await newer.write()
    await store.fleet.register(a_member(hostname="moved"), "hash")
    assert (await newer.read_back())["hostname"] == "moved"


async def test_an_invocation_and_its_session_keep_them(store):
    session = Session(agent="a", idle_seconds=600, messages=(text_message("user", "Earlier"),))
    await store.invocations.open_session(session)
    invocation = Invocation(agent="a", session=session.id, seconds_left=60)
    await store.invocations.begin(invocation, "Hello", Agent(harness="builtin"))
    newer_invocation = NewerRelease(store, schema.invocations, ("tokens",))
    newer_session = NewerRelease(store, schema.sessions, ("messages", 0, "parts", 0))
    await newer_invocation.write()
    await newer_session.write()

    invocation = await store.invocations.get(invocation.id)
    await store.invocations.save(invocation.completed("Hi"))

    assert (await newer_invocation.read_back())["state"] == "completed"
    assert len((await newer_session.read_back())["messages"]) == 2


async def test_an_invocations_tokens_keep_them_when_more_are_counted(store):
    invocation = Invocation(agent="a", seconds_left=60)
    await store.invocations.begin(invocation, "Hello", Agent(harness="builtin"))
    newer = NewerRelease(store, schema.invocations, ("tokens",))
    await newer.write()
    invocation = await store.invocations.get(invocation.id)
    await store.invocations.save(invocation.but(tokens=invocation.tokens + Tokens(input=3)))
    assert (await newer.read_back())["tokens"]["input"] == 3


def test_the_stored_settings_of_a_members_agent_open_with_a_newer_key():
    claimant = Claimant(member="m", token_hash="hash", agent={"harness": "codex", "later": 1})
    task = a_task().but(current=Attempt(number=1, started_at=NOW, claimant=claimant))
    assert Config().agent_of(task) == Agent(harness="codex")
