"""Times a member's dequeue over HTTP, with a short queue and with a long one."""

import contextlib
import sqlite3
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks import job
from tests.support.stack import Stack
from tests.support.waiting import eventually

LENGTHS, ROUNDS = (50, 5000), 60


def queue(stack, origin, number):
    """Four in five are more urgent, and for other members."""
    label, priority = (
        (f"agent:other-{number % 5}", "high") if number % 5 else ("agent:code", "normal")
    )
    stack.create("Wait", origin, mode="http_pull", labels=[label], priority=priority)


def fill(stack, origin, length):
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda number: queue(stack, origin, number), range(length)))
    with contextlib.closing(sqlite3.connect(stack.data / "shiftboss.db")) as store:
        unstarted = "SELECT count(*) FROM tasks WHERE run_id IS NULL"
        eventually(lambda: store.execute(unstarted).fetchone() == (0,), 900)


def dequeue(stack, capability, status):
    began = time.perf_counter()
    answer = stack.http.post(
        f"{stack.url}/api/v1/tasks/dequeue", json={"agent_id": "m", "capabilities": [capability]}
    )
    assert answer.status_code == status, answer.text
    return time.perf_counter() - began, answer


def one_round(stack, origin):
    (taking, answer), _ = dequeue(stack, "code", 200), queue(stack, origin, 0)
    task = {"id": answer.json()["task_id"]}
    stack.steer(task, "abort")
    stack.until(task, stage=None)
    time.sleep(0.1)
    return taking, dequeue(stack, "nothing", 204)[0]


def main():
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as closing:
        origin = job.make_origin(Path(scratch, "origin"))
        stacks = [
            closing.enter_context(contextlib.closing(Stack(Path(scratch, str(one)))))
            for one in LENGTHS
        ]
        for stack, length in zip(stacks, LENGTHS, strict=True):
            fill(stack.up(), origin, length)
        rounds = [[one_round(stack, origin) for stack in stacks] for _ in range(ROUNDS)]
    print(
        f"{'median ms':12}"
        + "".join(f"{length:>10,} queued" for length in LENGTHS)
        + f"{'ratio':>8}"
    )
    for kind, name in enumerate(("a task", "no task")):
        short, long = (
            statistics.median(one[which][kind] for one in rounds) * 1000 for which in (0, 1)
        )
        print(f"{name:12}{short:17.1f}{long:17.1f}{long / short:8.2f}")


if __name__ == "__main__":
    main()
