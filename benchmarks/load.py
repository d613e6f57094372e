"""Runs many agents at once with 2,000 more queued, all to their end. Linux only.

The part `costs` runs 200 agents, beside a tenth of that load. The part `thousand` runs 1,000.
"""

import argparse
import asyncio
import collections
import contextlib
import ctypes
import fcntl
import os
import time

import psutil
from temporalio.client import Client

from adapters.supervisor import program
from benchmarks import job
from benchmarks.figures import ratio, scaled, show, table
from benchmarks.processes import cpu_seconds, proportional_mib, scratch, shiftboss, tree
from tests.support.waiting import eventually

PATIENCE = 3600  # seconds
SETTLING_SECONDS = 30  # a supervisor looks at a new agent more often
IDLE_SECONDS = 300  # long enough for each agent's heartbeats, and for a checkpoint to fall due
WHOLE = "the whole machine, but for this benchmark"
_PR_SET_CHILD_SUBREAPER = 36


def reap(stack):
    with contextlib.suppress(ChildProcessError):
        while pid := os.waitpid(-1, os.WNOHANG)[0]:
            assert pid != stack.process.pid, stack.output


def supervisors():
    """With the process that forks them, if it is there."""
    return [
        one
        for one in psutil.Process().children(recursive=True)
        if program.__file__ in one.cmdline()
    ]


def cpu_used(stack):
    """Returns the CPU time used so far.

    Nothing waits for a supervisor, so its tree's time shows only in the machine's, which must be
    otherwise idle.
    """
    machine = psutil.cpu_times()
    busy = machine.user + machine.nice + machine.system + machine.irq + machine.softirq
    server, *below = tree(stack.process)
    own = server.cpu_times()
    return {
        "the server": own.user + own.system,
        "the engine": cpu_seconds(below),
        "git, at both ends": own.children_user + own.children_system,
        WHOLE: busy - time.process_time(),
    }


def until_quiet(stack):
    def is_quiet():
        before = cpu_seconds(tree(stack.process))
        time.sleep(2)
        return cpu_seconds(tree(stack.process)) - before < 0.4

    any(is_quiet() for _ in range(60))  # one that is never quiet is measured as it is


@contextlib.contextmanager
def counting_cpu(stack, totals):
    """Adds to the totals the CPU time that is used from now until all is quiet after the block."""
    totals.subtract(cpu_used(stack))
    yield
    until_quiet(stack)
    totals.update(cpu_used(stack))


def outcome(stack, task, deadline):
    while not (
        task := stack.http.get(stack.at(task), params={"wait": 60}).raise_for_status().json()
    )["settled"]:
        assert time.monotonic() < deadline, f"never ended: {task}"
    reap(stack)
    if (task["state"], task["attempt"]) == ("completed", 1) and task["receipt"][
        "verdict"
    ] == "verified":
        return None
    return f"{task['state']} in attempt {task['attempt']}: {task['error']}"


async def tried_again(stack, tasks):
    """How many of their activities timed out or were handed back.

    Nothing has crashed, so each is waste.
    """
    client, count = await Client.connect(stack.server["engine"]), 0
    for task in tasks:
        events = (await client.get_workflow_handle(f"task/{task['id']}").fetch_history()).events
        count += sum(event.activity_task_started_event_attributes.attempt > 1 for event in events)
    return count


def show_idle_share(stack, running):
    """Prints what the held agents cost. The agents' own processes are asleep, and not counted."""
    server, *below = tree(stack.process)
    groups = {"the server": [server], "the engine": below, "the supervisors": supervisors()}
    time.sleep(scaled(SETTLING_SECONDS))
    before = {name: cpu_seconds(group) for name, group in groups.items()}
    began = time.monotonic()
    time.sleep(scaled(IDLE_SECONDS))
    seconds = time.monotonic() - began
    shares = {
        name: 100 * (cpu_seconds(group) - before[name]) / seconds for name, group in groups.items()
    }
    table(f"{running:,} idle agents, over {seconds:.0f} s", shares, "% of a core")
    show("all three", sum(shares.values()), "% of a core", at_most=5)


def carry(running, queued, is_heavy=True, measure_idling=False):
    """Prints the figures of one load on one repo, and returns its CPU costs for each task."""
    config = (
        f"[orchestrator]\nmax_running = {running}\nstall_seconds = {PATIENCE}\n"
        f"timeout_seconds = {PATIENCE}"
    )
    with scratch() as (folder, closing):
        origin = job.make_origin(folder / "origin")
        started = folder / "started"
        stack = closing.enter_context(shiftboss(folder / "stack", config)).up()
        # The mirror and the first imports are no part of a task's cost.
        job.as_task(stack, origin)
        until_quiet(stack)
        reap(stack)
        # Agents that wait for a lock use no CPU, and it is released however this process ends.
        fcntl.flock(gate := closing.enter_context((folder / "gate").open("w")), fcntl.LOCK_EX)
        script = f"echo >> {started}; flock --shared {gate.name} true; {job.EDIT}"
        started.touch()
        idle_mib = proportional_mib(tree(stack.process))
        costs = collections.Counter()

        with counting_cpu(stack, costs):
            tasks = [
                stack.create(script, origin, checks=["true"], max_retries=0)
                for _ in range(running + queued)
            ]
            eventually(lambda: started.stat().st_size >= running, PATIENCE / 3)
        reap(stack)
        assert started.stat().st_size == running <= len(supervisors()) <= running + 1
        growth = proportional_mib(tree(stack.process)) - idle_mib
        memory = {
            "growth of the server and the engine": growth / running,
            "supervisor": proportional_mib(supervisors()) / running,
        }
        if measure_idling:
            show_idle_share(stack, running)

        with counting_cpu(stack, costs):
            began = time.monotonic()
            gate.close()
            outcomes = [outcome(stack, task, began + PATIENCE) for task in tasks]
            seconds = time.monotonic() - began
        failures = collections.Counter(filter(None, outcomes))

        title = f"{running:,} running and {queued:,} queued, ended {seconds:.0f} s after release"
        table(title, memory, "MiB each")
        # A light load spreads the server's fixed growth over fewer agents.
        most_mib = 12 if is_heavy else None
        show("ours for each running agent, PSS", sum(memory.values()), "MiB", at_most=most_mib)
        show("failed", failures.total(), "tasks", at_most=0)
        show("tried again", asyncio.run(tried_again(stack, tasks)), "activities")
        assert not failures, failures.most_common(5)
        job.assert_pushed(origin, len(tasks) + 1)
        return {name: 1000 * used / len(tasks) for name, used in costs.items()}


def compare_costs():
    """Compares a task's CPU time under a heavy and a light load, and measures idle agents."""
    loads = {
        "light": carry(scaled(20), scaled(200), is_heavy=False),
        "heavy": carry(scaled(200), scaled(2000), measure_idling=True),
    }
    for part in loads["light"]:
        costs = {name: load[part] for name, load in loads.items()}
        table(f"CPU for each task: {part}", costs, "ms")
        ratio(costs, "light", ours="heavy", at_most=1.2 if part == WHOLE else None)


def run_a_thousand():
    table("CPU for each task", carry(scaled(1000), scaled(2000)), "ms")


PARTS = {"costs": compare_costs, "thousand": run_a_thousand}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.load", description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="by default, both")
    chosen = parser.parse_args().part
    # A supervisor detaches itself.
    # This keeps it below us, and so apart from those of any other Shiftboss.
    assert ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0
    for name in [chosen] if chosen else PARTS:
        PARTS[name]()


if __name__ == "__main__":
    main()
