"""Times a whole task with no sandbox and with each kind of network, and weighs each network."""

import functools

import psutil

from benchmarks.figures import in_turns, milliseconds, show, table
from benchmarks.processes import resident_mib, scratch
from tests.support.repos import Repo
from tests.support.stack import Stack
from tests.support.tools import with_sandbox
from tests.support.waiting import eventually, working_in

ROUNDS = 21
NETWORKS = {"host": '"host"', "open": '"open"', "none": '"none"', "list": '["pypi"]'}
NETWORKS_IN_A_TASK = 2  # the agent's and the check's


def one_task(stack, repo):
    task = stack.run("echo $SHIFTBOSS_TASK_ID > file", repo, checks=["true"])
    assert task["receipt"]["verdict"] == "verified", task


def memory_of_a_waiting_task(stack, repo):
    """Its supervisor, its sandbox and any pasta."""
    task = stack.create("echo waiting; sleep 999", repo)
    eventually(lambda: stack.log(task))
    processes = working_in(stack.data / "work" / task["alias"])
    namespaces = {f"/proc/{process.pid}/ns/net" for process in processes}
    for process in psutil.process_iter(["cmdline"]):
        if namespaces.intersection(process.info["cmdline"] or ()):
            processes.append(process)
    memory = resident_mib(set(processes))
    stack.steer(task, "abort")
    stack.cleaned_up(task)
    return memory


def main():
    with scratch() as (folder, running):
        config = ""
        for name, network in NETWORKS.items():
            config += f'[repos.{name}]\nurl = "{Repo.make(folder / name)}"\nnetwork = {network}\n'
        bare, boxed = Stack(folder / "bare"), Stack(folder / "boxed", config, **with_sandbox())
        for stack in (bare, boxed):
            running.callback(stack.close)
            stack.up()
        places = {"no sandbox": (bare, Repo.make(folder / "plain"))}
        places |= {name: (boxed, name) for name in NETWORKS}
        contenders = {
            name: functools.partial(milliseconds, one_task, *place)
            for name, place in places.items()
        }
        times = in_turns(contenders, ROUNDS)
        table("One task with one check, by its network", times, "ms")
        memory = {name: memory_of_a_waiting_task(boxed, name) for name in NETWORKS}
        for name in list(NETWORKS)[1:]:
            print(f"Each `{name}` network, beside `host`")
            show("time", (times[name] - times["host"]) / NETWORKS_IN_A_TASK, "ms", at_most=75)
            show("memory", memory[name] - memory["host"], "MiB resident", at_most=20)


if __name__ == "__main__":
    main()
