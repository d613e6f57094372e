"""Cut a worker off from the store, while it can still reach the engine."""

import contextlib

import pytest

from tests.chaos.links import LinkedCluster
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

CONFIG = "heartbeat_timeout_seconds = 3\nmax_running = 1\n"


@pytest.mark.timeout(600)
def test_a_worker_that_has_lost_the_store_leaves_its_work_to_others_until_the_store_is_back(
    tmp_path, postgres, engine, repo
):
    cluster = LinkedCluster(tmp_path / "cluster", postgres.new_database(), engine, CONFIG)
    with contextlib.closing(cluster):
        cluster.up("cut")
        script = "[ $SHIFTBOSS_ATTEMPT != 1 ] || sleep 600; echo > done"
        running = cluster.until(cluster.create(script, repo, max_retries=1), state="running")
        waiting = cluster.create("echo > done", repo)

        link = cluster.links["cut"]["store"]
        link.cut()
        cluster.start_worker("other")
        eventually(lambda: "takes no work until it can" in cluster.output, seconds=120)
        for task in (running, waiting):
            eventually(lambda task=task: cluster.get(task)["state"] == "completed", seconds=240)

        link.mend(resets=True)
        cluster.workers["other"].terminate()
        cluster.workers["other"].wait()
        assert cluster.run("echo > done", repo)["state"] == "completed"
        assert "Traceback" not in cluster.output
