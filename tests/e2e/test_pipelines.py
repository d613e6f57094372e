"""Pipelines: their graph, their verbs, and what a crash leaves of them."""

import contextlib
import json
import threading

import pytest
from temporalio.client import Client

from tests.support.histories import replay_live
from tests.support.provider import config_for
from tests.support.repos import Repo
from tests.support.runtime import Runtime, example, run_of, texts
from tests.support.stack import Stack
from tests.support.waiting import eventually, processes_of

CONFIG = """
[agents.bot]
harness = "builtin"
[pipelines.graph.steps]
a = { agent = "bot", prompt = "a", max_retries = 1 }
b = { agent = "bot", prompt = "b" }
c = { agent = "bot", prompt = "c", depends_on = ["a", "b"] }
d = { agent = "bot", prompt = "d", depends_on = "c" }
[pipelines.hasty.steps]
a = { agent = "bot", timeout_seconds = 0.3 }
[pipelines.mixed]
wait_seconds = 0.1
steps.talk = { agent = "bot", prompt = "talk" }
steps.work = { agent = "shell", prompt = '[ $SHIFTBOSS_ATTEMPT = 2 ] || sleep 999' }
"""


@pytest.fixture(scope="module")
def piped(tmp_path_factory, shared_provider, engine):
    config = CONFIG + example("triage") + config_for(shared_provider)
    with contextlib.closing(
        Stack(tmp_path_factory.mktemp("piped"), config, engine=engine)
    ) as stack:
        yield stack.up()
        assert "Traceback" not in stack.output


def statuses(run):
    return [step["status"] for step in run["steps"].values()]


def asked(provider):
    return "".join(sorted(texts(request)[-1][0] for request in provider.requests))


def test_the_example_runs_agents_and_a_script_whose_input_stays_data(piped, provider, tmp_path):
    provider.script = lambda call: call.say(
        '```json\n{"topic": "billing"}\n```' if "Classify" in call.text else "Sorry"
    )
    ticket = "$(touch oops) {{steps}} é"
    run = json.loads(
        piped.cli("pipeline", "run", "triage", "--set", f"ticket={ticket}", "--json").stdout
    )
    outputs = [step["output"] for step in run["steps"].values()]
    assert outputs == [
        {"topic": "billing"},
        {"text": "Sorry"},
        {"text": "Sorry"},
        {"text": "Filed"},
    ]
    assert texts(provider.requests[-1])[-1].startswith(
        "Draft a reply to this ticket about billing."
    )
    task = piped.get({"id": run["steps"]["file"]["task_id"]})
    filed = json.loads(
        Repo(piped.mirror_of(task, tmp_path / "mirror")).read(task["branch"], "ticket.json")
    )
    assert filed == {
        "trigger": {"ticket": ticket},
        "steps": {"classify": outputs[0], "answer": outputs[1]},
    }
    assert (task["receipt"]["verdict"], task["receipt"]["files"]) == ("verified", ["ticket.json"])
    assert run["id"] in piped.cli("pipeline", "ls").stdout
    shown = piped.cli("pipeline", "show", run["id"]).stdout
    assert '"topic": "billing"' in shown
    assert f'trigger: {{"ticket": "{ticket}"}}' in shown


@pytest.mark.parametrize("prefix", ["", "/contracts/runtime"])
async def test_steps_run_at_once_a_failure_skips_dependants_and_retry_does_only_the_rest(
    piped, provider, prefix
):
    both = threading.Barrier(2)

    def model(call):
        if len(provider.requests) <= 2:
            both.wait(60)
        return (
            call.say("x" * 3_000_000)
            if texts(call)[-1][0] == "b"
            else call.answer(400, {"error": {"message": "No"}})
        )

    provider.script = model
    run = Runtime(piped, prefix).post("pipelines/graph/run", trigger={"n": 1})
    assert (run["pipeline"], run["status"], run["tokens"]["total"], asked(provider)) == (
        "graph",
        "failed",
        18,
        "aab",
    )
    assert (statuses(run), run["steps"]["a"]["error"][-2:]) == (
        ["failed", "completed", "skipped", "skipped"],
        "No",
    )
    assert (
        run["steps"]["b"]["agent"],
        run["total_duration_ms"] >= run["steps"]["b"]["duration_ms"] > 0,
    ) == ("bot", True)

    provider.script = lambda call: call.say("Fine")
    workflow = (await Client.connect(piped.server["engine"])).get_workflow_handle(
        f"pipeline/{run['run_id']}"
    )
    await workflow.signal("retry")
    assert (
        (await workflow.result())["state"]
        == (await workflow.query("status"))["state"]
        == "completed"
    )
    assert (statuses(run_of(piped, run["run_id"])), asked(provider)) == (
        ["completed"] * 4,
        "aaabcd",
    )
    assert len((await workflow.fetch_history()).to_json()) < 200_000
    await replay_live(piped, "pipeline", workflow.id)


async def test_a_run_outlasts_its_408_and_abort_reaches_every_step(piped, provider):
    release = threading.Event()
    provider.script = lambda call: (release.wait(60), call.say("Late"))
    assert "ran out of time" in Runtime(piped).post("pipelines/hasty/run")["steps"]["a"]["error"]
    for way in ("command", "signal"):
        name = Runtime(piped).post("pipelines/mixed/run", 408)["details"]["run_id"]
        task = {"id": eventually(lambda name=name: run_of(piped, name)["steps"]["work"]["task_id"])}
        eventually(lambda task=task: processes_of(task))
        if way == "command":
            piped.cli("pipeline", "abort", name)
        else:
            await (
                (await Client.connect(piped.server["engine"]))
                .get_workflow_handle(f"pipeline/{name}")
                .signal("abort")
            )
        assert (statuses(run_of(piped, name, 90)), piped.finish(task)["state"]) == (
            ["aborted"] * 2,
            "aborted",
        )
    assert piped.http.post(f"{piped.url}/control/v1/runs/{name}/abort").status_code == 409
    release.set()
    assert "Late" in piped.cli("pipeline", "retry", name).stdout
    assert piped.get(task)["attempt"] == 2
