"""Times the slowest `/healthz`, and the slowest write, while the server is given too much."""

import contextlib
import multiprocessing
import time

import httpx

from benchmarks.figures import scaled, show
from benchmarks.processes import scratch, shiftboss
from tests.support.member import Member
from tests.support.repos import Repo

BATCH = 5000
AFTER_BATCH_SECONDS = 10  # in which its workflows start


def slowest_call(url, body, stop, slowest):
    """In a process of its own, so that the benchmark's own work is not timed."""
    with httpx.Client(trust_env=False, timeout=120) as http:
        http.request("POST" if body else "GET", url, json=body).raise_for_status()
        slowest.value = 0
        while not stop.wait(0.01):
            began = time.perf_counter()
            http.request("POST" if body else "GET", url, json=body).raise_for_status()
            slowest.value = max(slowest.value, 1000 * (time.perf_counter() - began))


@contextlib.contextmanager
def probing(url, body=None):
    stop, slowest = multiprocessing.Event(), multiprocessing.Value("d", -1)
    probe = multiprocessing.Process(target=slowest_call, args=(url, body, stop, slowest))
    probe.start()
    while slowest.value < 0 and probe.is_alive():
        time.sleep(0.01)
    try:
        yield slowest
    finally:
        stop.set()
        probe.join()
    assert probe.exitcode == 0


def abuses(stack, repo):
    def run(script):
        task = stack.create(script, repo, checks=["true"])
        with stack.http.stream("GET", stack.at(task, "/watch")) as watching:
            for _ in watching.iter_raw():
                pass
        assert stack.cleaned_up(task)["receipt"]["verdict"] == "verified"
        stack.diff(task)

    def batch():
        fields = {"prompt": "true", "agent": "shell", "repo": str(repo), "mode": "http_pull"}
        tasks = {str(number): fields for number in range(scaled(BATCH))}
        stack.http.post(f"{stack.url}/control/v1/batches", json={"tasks": tasks}).raise_for_status()
        time.sleep(AFTER_BATCH_SECONDS)

    return {
        "a diff of a million lines": lambda: run(f"seq {scaled(1_000_000)} > data.csv"),
        "a change of 20,000 files": lambda: run(f"seq {scaled(20_000)} | split -l1 -a4 - f"),
        "a log of 200 MB": lambda: run(f"seq {scaled(23_000_000)}; touch done"),
        "a batch of 5,000 tasks": batch,
    }


def main():
    with scratch() as (folder, running):
        stack = running.enter_context(shiftboss(folder / "stack")).up()
        repo = Repo.make(folder / "origin")
        stack.run("touch warm", repo, checks=["true"])
        heartbeat = {"agent_id": Member(stack).register().id}
        for name, abuse in abuses(stack, repo).items():
            with (
                probing(f"{stack.url}/healthz") as health,
                probing(f"{stack.url}/api/v1/agents/heartbeat", heartbeat) as write,
            ):
                abuse()
            print(f"During {name}")
            show("the slowest /healthz", health.value, "ms", at_most=100)
            show("the slowest heartbeat of a member", write.value, "ms")


if __name__ == "__main__":
    main()
