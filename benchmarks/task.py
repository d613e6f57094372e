"""Times a whole `shell` task beside other ways to do the same job.

Those are a shell script, a bare Temporal workflow and a Prefect flow.
"""

import asyncio
import collections
import functools
import secrets
from concurrent.futures import ThreadPoolExecutor

import httpx
from temporalio import activity
from temporalio.client import Client
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from benchmarks import job, peers
from benchmarks.bare import Bare
from benchmarks.figures import in_turns, milliseconds, ratio, scaled, table
from benchmarks.processes import scratch, shiftboss

WARM_UP, ROUNDS = 2, 31
AT_ONCE, BATCH, BATCHES = 8, 24, 3


@activity.defn(name="step")
def step(script: str) -> None:
    job.shell(script)


def compare(contenders, folder):
    origins = {
        name: job.make_origin(folder / f"origin-{number}") for number, name in enumerate(contenders)
    }
    jobs = collections.Counter()

    def one(name):
        jobs[name] += 1
        return milliseconds(contenders[name], origins[name])

    def rate(name):
        jobs[name] += (batch := max(AT_ONCE, scaled(BATCH)))
        with ThreadPoolExecutor(AT_ONCE) as threads:
            return (
                1000
                * batch
                / milliseconds(lambda: list(threads.map(contenders[name], [origins[name]] * batch)))
            )

    times = in_turns({name: functools.partial(one, name) for name in contenders}, ROUNDS, WARM_UP)
    table("One job, from the request to the receipt", times, "ms")
    ratio(times, "bare Temporal", at_most=1.25)
    ratio(times, "Prefect", at_most=1)
    rates = in_turns(
        {name: functools.partial(rate, name) for name in contenders}, BATCHES, warm_up=0, pause=0.5
    )
    table(f"Jobs, {AT_ONCE} at once", rates, "a second")
    ratio(rates, "bare Temporal", at_least=0.75)
    ratio(rates, "Prefect")
    for name, origin in origins.items():
        job.assert_pushed(origin, jobs[name])


async def measure(stack, flow, folder):
    # The bare workflow runs on Shiftboss's own engine, so that both have the same tuning.
    client, loop = await Client.connect(stack.server["engine"]), asyncio.get_running_loop()

    def bare(origin):
        run = client.execute_workflow(
            Bare.run, job.steps(origin, folder), id=secrets.token_hex(8), task_queue="bare"
        )
        asyncio.run_coroutine_threadsafe(run, loop).result(120)

    contenders = {
        "shell script": lambda origin: job.shell(" && ".join(job.steps(origin, folder))),
        "bare Temporal": bare,
        "Prefect": lambda origin: flow.post("/", json=job.steps(origin, folder)).raise_for_status(),
        "Shiftboss": functools.partial(job.as_task, stack),
    }
    options = {
        "activity_executor": ThreadPoolExecutor(100),
        "workflow_runner": UnsandboxedWorkflowRunner(),
    }
    async with Worker(client, task_queue="bare", workflows=[Bare], activities=[step], **options):
        await asyncio.to_thread(compare, contenders, folder)


def main():
    print(f"Prefect {peers.VERSIONS['prefect']}, with no services and its database in memory")
    with scratch() as (folder, running):
        _, api = running.enter_context(
            peers.prefect_server(folder / "prefect", **peers.PREFECT_IN_MEMORY)
        )
        url = running.enter_context(peers.prefect_flow(folder / "prefect", api))
        flow = running.enter_context(httpx.Client(base_url=url, timeout=120, trust_env=False))
        stack = running.enter_context(
            shiftboss(folder / "stack", f"[orchestrator]\nmax_running = {AT_ONCE}")
        ).up()
        asyncio.run(measure(stack, flow, folder))


if __name__ == "__main__":
    main()
