"""Times `up` beside Prefect's server, `abort`, `ls` and a restart, and watches the idle stack."""

import functools
import itertools
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import psutil

from benchmarks import job, peers
from benchmarks.figures import in_turns, milliseconds, ratio, scaled, show, table
from benchmarks.processes import cpu_seconds, resident_mib, scratch, shiftboss, tree, until_healthy
from tests.support.ports import own_port
from tests.support.waiting import Gate, eventually, is_alive

STARTS, RESTARTS, ABORTS, LISTINGS, TASKS = 1, 7, 11, 21, 48
SETTLE_SECONDS, IDLE_SECONDS = 3, 12
IMPORTS = "import typer, httpx"


def starts(folder, running):
    def prefect(home):
        began = time.perf_counter()
        with peers.prefect_server(home):
            return time.perf_counter() - began

    def ours(stack):
        port, began = own_port(), time.perf_counter()
        process = stack.spawn("up", "--port", port)
        until_healthy(f"http://127.0.0.1:{port}/healthz", process, stack.folder / "output.log")
        taken = time.perf_counter() - began
        eventually(lambda: stack.server.get("pid") == process.pid)
        with_worker.append(time.perf_counter() - began)
        assert stack.run("true")["state"] == "completed"
        process.terminate()
        process.wait(60)
        return taken

    peers.programs("prefect")  # the install is no part of a start
    homes = [folder / f"prefect-{number}" for number in range(scaled(STARTS))]
    stacks = [
        running.enter_context(shiftboss(folder / f"stack-{number}"))
        for number in range(scaled(STARTS))
    ]
    for title, rounds in (("A first start", STARTS), ("A restart", RESTARTS)):
        home, stack, with_worker = itertools.cycle(homes), itertools.cycle(stacks), []
        contenders = {
            "Prefect": lambda home=home: prefect(next(home)),
            "Shiftboss": lambda stack=stack: ours(next(stack)),
        }
        times = in_turns(contenders, rounds, warm_up=0)
        table(f"{title}, until healthy", times, "s")
        ratio(times, "Prefect", at_most=1 / 3)
        show("Shiftboss, until its worker is ready too", statistics.median(with_worker), "s")


def idle(title, stack):
    time.sleep(scaled(SETTLE_SECONDS))
    before = cpu_seconds(tree(stack.process))
    time.sleep(seconds := scaled(IDLE_SECONDS))
    server, *below = processes = tree(stack.process)
    table(
        title,
        {
            "the server, resident": resident_mib([server]),
            "the engine, resident": resident_mib(below),
        },
        "MiB",
    )
    show("both", resident_mib(processes), "MiB", at_most=350)
    show("CPU", 100 * (cpu_seconds(processes) - before) / seconds, "% of a core", at_most=2)


def abort(stack, folder):
    def until_gone():
        stack.steer(task, "abort")
        deadline = time.monotonic() + 60
        while any(map(is_alive, processes)):
            assert time.monotonic() < deadline, "the tree outlived the abort"
            time.sleep(0.002)

    (pids := folder / "pids").unlink(missing_ok=True)
    task = stack.create(f"sleep 120 & first=$!; sleep 120 & echo $$ $first $! > {pids}; wait")
    processes = [
        psutil.Process(int(pid))
        for pid in eventually(lambda: pids.exists() and pids.read_text().split())
    ]
    time.sleep(0.2)  # so that the start is not timed as the abort
    assert sum(map(is_alive, processes)) == 3
    taken = milliseconds(until_gone)
    stack.until(task, state="aborted", stage=None)
    return taken


def resume(stack, gate):
    task = stack.create(gate)
    gate.wait()
    stack.kill()
    gate.open()
    began = time.perf_counter()
    assert stack.up().finish(task)["state"] == "completed"
    return time.perf_counter() - began


def listings(stack):
    def run(argv, expected):
        output = subprocess.run(
            argv, env=stack.environment, cwd=stack.folder, capture_output=True, check=True
        ).stdout
        assert expected in output.decode(), output

    newest = stack.run("true")["alias"]
    commands = {
        IMPORTS: ([sys.executable, "-c", IMPORTS], ""),
        "Shiftboss": ([stack.command, "ls"], newest),
    }
    times = in_turns(
        {name: functools.partial(milliseconds, run, *one) for name, one in commands.items()},
        LISTINGS,
        pause=0,
    )
    table("`shiftboss ls`", times, "ms")
    ratio(times, IMPORTS, at_most=1.5)


def main():
    with scratch() as (folder, running):
        # This comes first, so that the starts that are timed find their bytecode compiled, as
        # Prefect's do.
        with shiftboss(folder / "stack", "[orchestrator]\nmax_running = 8") as stack:
            idle("Idle, after the start", stack.up())
            print("`abort`, until a tree of three processes is gone")
            show(
                "Shiftboss",
                in_turns({"": lambda: abort(stack, folder)}, ABORTS, pause=0)[""],
                "ms",
                at_most=200,
            )
            origins = [job.make_origin(folder / "origin")] * scaled(TASKS)
            with ThreadPoolExecutor(8) as threads:
                list(threads.map(functools.partial(job.as_task, stack), origins))
            idle(f"Idle, after {len(origins)} more tasks", stack)
            listings(stack)
            print("`up` after `kill -9`, until a task whose agent has ended meanwhile is completed")
            gates = (Gate(folder / f"gate-{number}") for number in range(scaled(RESTARTS)))
            show("the slowest", max(resume(stack, gate) for gate in gates), "s", at_most=15)
        starts(folder, running)


if __name__ == "__main__":
    main()
