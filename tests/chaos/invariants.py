"""What must hold after any faults, once things have come to rest.

Each function yields what it finds broken. Each feature's own checks are in that feature's file.
"""

import time
from collections import Counter

from tests.chaos import store
from tests.chaos.client import every, open_tasks
from tests.chaos.feature import unless_ended_well
from tests.support.forge import tips_in
from tests.support.waiting import working_in


def violations(stack, workload, seconds=120, faults=0):
    """Gives what is unfinished or left over that long to go."""
    tasks, found = _at_rest(stack, workload, seconds)
    found += [
        *_no_attempt_had_two_agents(workload),
        *_no_task_has_two_pull_requests(workload, tasks),
        *_what_was_delivered_was_verified(workload, tasks),
        *_no_work_is_lost_but_with_its_machine(workload, tasks),
        *_each_model_call_is_charged_once(stack, workload, faults),
    ]
    for feature in workload.features:
        found += feature.violations(stack, tasks)
    workload.tasks = tasks
    return found


def _at_rest(stack, workload, seconds):
    """Returns every task, and what is still unfinished or left over when the time is up."""
    deadline = time.monotonic() + seconds
    while True:
        workload.tend(stack)
        is_late = time.monotonic() > deadline
        if is_late or not open_tasks(stack, limit=1):  # listing every task is slow
            tasks = {task["id"]: task for task in every(stack, "tasks", "tasks")}
            found = list(_unfinished(stack, workload, tasks))
            if is_late or not found:
                return tasks, found
            time.sleep(len(tasks) / 500)
        time.sleep(0.5)


def _unfinished(stack, workload, tasks):
    for name in workload.acknowledged:
        yield from unless_ended_well(name, tasks.get(name))
    for feature in workload.features:
        yield from feature.unfinished(stack, tasks)
    yield from _nothing_is_left_over(stack)


def _no_attempt_had_two_agents(workload):
    turns = Counter(workload.witness.lines("agent"))
    repeats = [turn for turn, times in turns.items() if times > 1]
    for name, attempt, *_ in (*workload.witness.lines("overlap"), *repeats):
        yield f"{name} had two agents in attempt {attempt}"


def _no_task_has_two_pull_requests(workload, tasks):
    pulls = Counter(pull["branch"] for pull in workload.project.pulls())
    for name in tasks.keys() & workload.acknowledged:
        if (count := pulls[tasks[name]["branch"]]) != (tasks[name]["title"] == "pull"):
            yield f"{name} has {count} pull requests"


def _what_was_delivered_was_verified(workload, tasks):
    tips = workload.project.tips()
    for repo in workload.repos:
        tips |= tips_in(repo.git("ls-remote", "--heads", "."))
    checked = set(workload.witness.lines("checked"))
    for name in tasks.keys() & workload.acknowledged:
        tip, receipt = tips.get(tasks[name]["branch"]), tasks[name]["receipt"] or {}
        if tip != receipt.get("commit") or (name, tip) not in checked:
            yield f"{name} delivered a commit that was not verified"


def _no_work_is_lost_but_with_its_machine(workload, tasks):
    """Each attempt writes a file of its own."""
    for name, number in set(workload.witness.lines("wrote")):
        errors = {
            str(attempt["number"]): attempt["error"] or "" for attempt in tasks[name]["attempts"]
        }
        files = (tasks[name]["receipt"] or {}).get("files", ())
        if f"attempt-{number}" not in files and "went away" not in errors.get(number, ""):
            yield f"{name} lost the work of attempt {number}"


def _each_model_call_is_charged_once(stack, workload, faults):
    """A call whose process died stands as an estimate, with no serial number.

    A fault can come before it is sent. The calls in `budgets.py` have no serial numbers.
    """
    calls = [call for call in store.model_calls(stack) if not call.owner.startswith("spender-")]
    exact = Counter((call.output_tokens, call.task_id) for call in calls if not call.estimated)
    for (serial, name), times in exact.items():
        if times > 1 or workload.served.get(serial, "nobody") != name:
            yield (
                f"{name} was charged {times} times for call {serial}, "
                f"which was {workload.served.get(serial)}'s"
            )
    uncharged = Counter(
        name for serial, name in workload.served.items() if (serial, name) not in exact
    )
    estimates = Counter(call.task_id for call in calls if call.estimated)
    yield from (
        f"{name} was not charged for {count} calls"
        for name, count in (uncharged - estimates).items()
    )
    workload.unsent = unsent = estimates - uncharged
    yield from (
        f"{name} was charged for {count} unsent calls"
        for name, count in unsent.items()
        if count > min(faults, 1)
    )


def _nothing_is_left_over(stack):
    yield from (f"{name} holds a slot" for name in store.slot_holders(stack))
    yield from (f"{name} has a token" for name in store.token_holders(stack))
    for folder in (stack.data / "work", *stack.data.glob("workers/*")):
        yield from (f"{site} is left" for site in folder.glob("*/"))
        yield from (f"process {process.pid} is left in {folder}" for process in working_in(folder))
