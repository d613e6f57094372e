"""Runs 200 agents with 2,000 more queued, all to their end, beside a tenth of that load.

Linux only.
"""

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

RUNNING, QUEUED = scaled(200), scaled(2000)
PATIENCE = 3600  # seconds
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


def carry(running, queued, repos):
    """Prints the figures of one load, and returns its CPU costs for each task."""
    config = (
        f"[orchestrator]\nmax_running = {running}\nstall_seconds = {PATIENCE}\n"
        f"timeout_seconds = {PATIENCE}"
    )
    with scratch() as (folder, closing):
        origins = [job.make_origin(folder / f"origin-{one}") for one in range(repos)]
        started = folder / "started"
        stack = closing.enter_context(shiftboss(folder / "stack", config)).up()
        for origin in origins:
            # The mirror and the first imports are no part of a task's cost.
            job.as_task(stack, origin)
        until_quiet(stack)
        reap(stack)
        # Agents that wait for a lock use no CPU, and it is released however this process ends.
        fcntl.flock(gate := closing.enter_context((folder / "gate").open("w")), fcntl.LOCK_EX)
        script = f"echo >> {started}; flock --shared {gate.name} true; {job.EDIT}"
        started.touch()
        idle_mib = proportional_mib(tree(stack.process))
        idle_cpu = cpu_used(stack)
        began = time.monotonic()
        turns = [origins[number % repos] for number in range(running + queued)]
        tasks = [stack.create(script, origin, checks=["true"], max_retries=0) for origin in turns]
        eventually(lambda: started.stat().st_size >= running, PATIENCE / 6)
        until_quiet(stack)
        reap(stack)

        assert started.stat().st_size == running <= len(supervisors()) <= running + 1
        memory = {
            "growth of the server and the engine": (
                proportional_mib(tree(stack.process)) - idle_mib
            )
            / running,
            "supervisor": proportional_mib(supervisors()) / running,
        }
        gate.close()
        deadline = time.monotonic() + PATIENCE
        failures = collections.Counter(
            filter(None, (outcome(stack, task, deadline) for task in tasks))
        )
        seconds = time.monotonic() - began
        until_quiet(stack)
        costs = {
            name: 1000 * (used - idle_cpu[name]) / len(tasks)
            for name, used in cpu_used(stack).items()
        }

        # The lighter load spreads the server's fixed growth over fewer agents.
        is_full = running == RUNNING
        table(
            f"{running:,} running and {queued:,} queued, repos: {repos}, ended in {seconds:.0f} s",
            memory,
            "MiB each",
        )
        show(
            "ours for each running agent, PSS",
            sum(memory.values()),
            "MiB",
            at_most=12 if is_full else None,
        )
        show("failed", failures.total(), "tasks", at_most=0)
        show("tried again", asyncio.run(tried_again(stack, tasks)), "activities")
        assert not failures, failures.most_common(5)
        for origin in origins:
            job.assert_pushed(origin, turns.count(origin) + 1)
        return costs


def main():
    # A supervisor detaches itself.
    # This keeps it below us, and so apart from those of any other Shiftboss.
    assert ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0
    # Each task leaves a branch, and git is slower with many.
    # On ten repos, each gains as many as at a tenth.
    loads = {
        "a tenth": carry(max(1, RUNNING // 10), QUEUED // 10, repos=1),
        "all, on ten repos": carry(RUNNING, QUEUED, repos=10),
        "all, on one repo": carry(RUNNING, QUEUED, repos=1),
    }
    for part in loads["a tenth"]:
        table(
            f"CPU for each task: {part}",
            costs := {name: load[part] for name, load in loads.items()},
            "ms",
        )
        for name in list(loads)[1:]:
            ratio(costs, "a tenth", ours=name, at_most=1.3 if part == WHOLE else None)


if __name__ == "__main__":
    main()
