"""What the Compose and Kubernetes files would run in containers works as plain processes."""

import contextlib
import os
from pathlib import Path

import pytest

from tests.deploy.containers import Process, from_compose, from_kubernetes
from tests.deploy.files import KEY, compose_services, run
from tests.support.ports import own_port
from tests.support.repos import CHECK, FIX
from tests.support.stack import Stack, engine_binary
from tests.support.waiting import eventually, processes_of

pytestmark = pytest.mark.slow

# The push needs the API at its internal URL.
# HOME is one of the few places that a sandbox and the test both see.
AGENT = (
    f"{FIX}; git commit -qam fix; git push && echo has pushed && timeout 90 sh -c 'until rm ~/go; "
    "do sleep .1; done'"
)


@pytest.fixture(scope="module")
def engine(tmp_path_factory):
    """Its namespace is made by Compose's own job, which runs again at every `up`."""
    with contextlib.closing(Stack(tmp_path_factory.mktemp("engine"))) as stack:
        address = stack.up().server["engine"]
        (stack.home / "temporal").symlink_to(engine_binary())
        job = compose_services(stack.folder)["temporal-namespace"]
        variables = dict.fromkeys(job["environment"], address)
        assert list(variables) == ["TEMPORAL_ADDRESS"]
        for _ in range(2):
            result = run(
                *job["command"],
                PATH=f"{stack.home}:{os.defpath}",
                HOME=str(stack.home),
                **variables,
            )
            assert result.returncode == 0, result.stderr
        yield address


@pytest.mark.parametrize("read", [from_compose, from_kubernetes])
def test_a_worker_that_is_stopped_finishes_its_task_first(read, new_stack, engine, postgres, repo):
    stack, port = new_stack(key=KEY), own_port()
    cluster, here = read(stack.folder), f"127.0.0.1:{port}"
    places = {cluster.api_address: here, str(cluster.api_port): str(port), "0.0.0.0": "127.0.0.1"}
    services = {"STORE_URL": postgres.new_database(), "ENGINE_ADDRESS": engine}
    api, worker = (
        Process(container, stack, places, services) for container in (cluster.api, cluster.worker)
    )
    stack.data = Path(api.environment["SHIFTBOSS_DATA"])
    assert api.probe() == worker.probe() == {False}

    with api.running(), worker.running():
        eventually(lambda: api.probe() == worker.probe() == {True} and stack.server)
        eventually(lambda: stack.http.get(f"{stack.url}/ready").status_code == 200)
        assert (
            "shiftboss_"
            in stack.http.get(f"{stack.url}/metrics", headers={"X-API-Key": ""})
            .raise_for_status()
            .text
        )
        task = stack.create(AGENT, repo, checks=[CHECK], max_retries=0)
        eventually(lambda: "has pushed" in stack.log(task))

        stopping = worker.begin_to_stop()
        eventually(
            lambda: (
                stack.http.get(f"{stack.url}/control/v1/hosts").json()["hosts"][0]["status"]
                == "draining"
            )
        )
        assert (stopping.poll(), worker.probe()) == (None, {True})
        (agent,) = processes_of(task, lambda process: process.name() == "timeout")
        Path(agent.environ()["HOME"], "go").touch()
        assert (stopping.wait(60), worker.process.wait(60)) == (0, 0), stack.output

        task = stack.get(task)
        assert (task["state"], task["attempt"], task["receipt"]["verdict"]) == (
            "completed",
            1,
            "verified",
        )
        eventually(lambda: stack.http.get(f"{stack.url}/ready").status_code == 503)
        assert api.probe() == {True}  # with no worker left
    assert '"task_id": ' in stack.output
    assert "Traceback" not in stack.output
