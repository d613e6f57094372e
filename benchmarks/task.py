"""Times a whole `shell` task beside the same job as a shell script and as a bare Temporal workflow."""

import asyncio
import contextlib
import secrets
import statistics
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
from temporalio import activity
from temporalio.client import Client
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from benchmarks import job
from benchmarks.bare import Bare
from tests.support.stack import Stack

WARM_UP, ROUNDS = 3, 30
AT_ONCE, BATCH = 8, 48
IDLE_SECONDS = 20


@activity.defn(name="step")
def step(script: str) -> None:
    job.shell(script)


def idle(stack):
    processes = [psutil.Process(stack.process.pid), *psutil.Process(stack.process.pid).children()]
    time.sleep(5)
    before = sum(sum(process.cpu_times()[:2]) for process in processes)
    time.sleep(IDLE_SECONDS)
    cpu = (sum(sum(process.cpu_times()[:2]) for process in processes) - before) / IDLE_SECONDS
    ours, engine = (process.memory_info().rss / 2**20 for process in processes)
    return f"{ours + engine:.0f} MiB resident (Shiftboss {ours:.0f}, engine {engine:.0f}), {cpu:.1%} of a core"


async def compare(stack, folder):
    # The bare workflow runs on Shiftboss's own engine, so that both have the same tuning.
    client = await Client.connect(stack.server["engine"])
    origins = [job.make_origin(folder / name) for name in ("script", "bare", "ours")]

    async def script():
        await asyncio.to_thread(job.shell, " && ".join(job.steps(origins[0], folder)))

    async def bare():
        await client.execute_workflow(
            Bare.run, job.steps(origins[1], folder), id=secrets.token_hex(8), task_queue="bare"
        )

    async def ours():
        task = await asyncio.to_thread(stack.run, job.EDIT, origins[2], checks=["true"])
        assert task["receipt"]["verdict"] == "verified", task

    contenders = {"shell script": script, "bare Temporal": bare, "Shiftboss": ours}
    asyncio.get_running_loop().set_default_executor(threads := ThreadPoolExecutor(100))
    options = {"activity_executor": threads, "workflow_runner": UnsandboxedWorkflowRunner()}
    async with Worker(client, task_queue="bare", workflows=[Bare], activities=[step], **options):
        times = {name: [] for name in contenders}
        for _ in range(WARM_UP + ROUNDS):  # in turns, so that a slow spell hits all alike
            for name, contender in contenders.items():
                times[name].append(await timed(contender))
                await asyncio.sleep(0.2)  # so that one's clean-up is not timed as the next one's work
        medians = {name: statistics.median(taken[WARM_UP:]) for name, taken in times.items()}
        print(f"{'':15}{'median ms':>10}{'x bare':>8}{f'jobs/s, {AT_ONCE} at once':>20}")
        for name, contender in contenders.items():
            rate = BATCH / await timed(contender, BATCH // AT_ONCE, AT_ONCE)
            print(f"{name:15}{medians[name] * 1000:10.0f}{medians[name] / medians['bare Temporal']:8.2f}{rate:20.1f}")


async def timed(contender, in_a_row=1, at_once=1):
    async def row():
        for _ in range(in_a_row):
            await contender()

    began = time.perf_counter()
    await asyncio.gather(*(row() for _ in range(at_once)))
    return time.perf_counter() - began


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with contextlib.closing(Stack(folder / "stack", f"[orchestrator]\nmax_running = {AT_ONCE}")) as stack:
            began = time.perf_counter()
            stack.up()
            print(f"`up` until ready: {time.perf_counter() - began:.1f} s")
            print(f"Idle after the start: {idle(stack)}")
            asyncio.run(compare(stack, folder))
            print(f"Idle after the tasks: {idle(stack)}")


if __name__ == "__main__":
    main()
