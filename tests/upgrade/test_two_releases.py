"""A worker of the first release and one of this version serve one store at once."""

import contextlib

import pytest

from tests.support.cluster import Cluster
from tests.support.installation import COMMAND
from tests.support.pipelines import PIPELINES, start_work
from tests.support.provider import config_for
from tests.support.released import unpack_release
from tests.support.repos import CHECK, FIX
from tests.support.temporal import Temporal, applied, read, start_race
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow


@pytest.fixture
def released_command(tmp_path):
    return unpack_release(tmp_path)


@pytest.fixture
def cluster(tmp_path, postgres, engine, provider, released_command):
    """Has the workers `old` and `new`, and an API process of each version."""
    config = "max_running = 2\n" + PIPELINES + config_for(provider)
    cluster = Cluster(tmp_path / "cluster", postgres.new_database(), engine, config)
    with contextlib.closing(cluster):
        cluster.command = released_command
        cluster.start_worker("old")
        cluster.start_api(cluster.ports[0])
        eventually(lambda: cluster.output.count("is ready") == 2)
        cluster.command = COMMAND
        cluster.start_worker("new")
        cluster.start_api(cluster.ports[1])
        eventually(lambda: cluster.output.count("is ready") == 4)
        cluster.http.headers["Connection"] = "close"  # so that requests go to each in turn
        yield cluster


def test_the_calls_of_both_releases_are_in_the_running_totals(cluster, new_agent):
    agent = new_agent(cluster)
    ask = {"messages": [{"role": "user", "content": "Hi"}]}
    for port in cluster.ports[:2]:
        agent.http.post(f"http://127.0.0.1:{port}/v1/chat/completions", json=ask).raise_for_status()

    def by_model(port):
        usage = cluster.http.get(f"http://127.0.0.1:{port}/control/v1/usage").json()
        return [(used["calls"], used["output_tokens"]) for used in usage["by"]["model"].values()]

    # The old release adds up the ledger's rows, and the new one reads the totals.
    eventually(lambda: by_model(cluster.ports[0]) == by_model(cluster.ports[1]) == [(2, 14)])


def replies_to(cluster, task):
    return [text for role, text in cluster.thread(task) if role == "user"][1:]


def test_nothing_is_applied_twice_and_the_new_signals_begin_once_the_old_worker_is_gone(
    cluster, repo, gate, tmp_path
):
    temporal = Temporal(cluster)
    tasks = [cluster.create(f"{gate}; {FIX}", repo, checks=[CHECK]) for _ in range(4)]
    gate.wait(4)
    assert {cluster.get(task)["host"] for task in tasks} == {"worker/old", "worker/new"}
    for task in tasks:
        cluster.steer(task, "reply", "Once")
    run = start_work(cluster, repo, "true")
    race = f"races/{start_race(cluster, FIX, repo, checks=[CHECK])['id']}"
    failed = cluster.create("false", repo)
    gate.open()

    for task in map(cluster.finish, tasks):
        assert (task["state"], replies_to(cluster, task)) == ("completed", ["Once"])
        assert {name for name, _ in temporal.signals(f"task/{task['id']}")} <= {"wake"}
    assert [read(cluster, path, wait=100)["state"] for path in (run, race)] == ["completed"] * 2
    assert cluster.steer(tasks[0], "merge")["merged_commit"] == repo.tip()
    cluster.cleaned_up(failed)
    assert "ondeterminism" not in cluster.output

    for old in (cluster.workers["old"], cluster.apis[cluster.ports[0]]):
        old.terminate()
        old.wait()
    cluster.steer(failed, "retry", "Again")
    assert temporal.verbs(f"task/{failed['id']}", 1) == [("retry", applied(message="Again"))]
    assert (cluster.cleaned_up(failed)["attempt"], replies_to(cluster, failed)) == (2, ["Again"])
    query = f'ShiftbossState = "failed" AND ShiftbossRepo = "{repo}"'
    eventually(lambda: temporal.search(query) == [f"task/{failed['id']}"])
