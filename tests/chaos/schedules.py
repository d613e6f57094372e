"""Schedules that go on through the faults, and what must hold of their runs.

The witness is what the runs' agents and checks wrote down, with the time.
"""

import itertools
import json
import re
import time
from collections import Counter, defaultdict
from datetime import datetime

from tests.chaos.client import expect, get, patiently, send
from tests.chaos.feature import Feature, unless_ended_well
from tests.chaos.witness import Witness
from tests.support.repos import Repo

_EACH_MINUTE = 'cron = "* * * * *"'
_SETTINGS = {
    "minutely": _EACH_MINUTE,
    "paused": _EACH_MINUTE,
    "green": f'{_EACH_MINUTE}\nonly_if = "base_red"',
    "by-hand": 'cron = "@yearly"',
}


class Schedules(Feature):
    def __init__(self, folder):
        self.repo = Repo.make(folder / "scheduled", {"README": ""})
        self.witness = Witness(folder)
        self.most_runs = Counter()  # that each schedule may have made so far
        self.promised_at = 0  # when a run by hand was last asked for, and not skipped
        self.began_at = self._ended_at = None
        self._ticking = {"minutely", "green"}
        self.config = "".join(map(self._table, _SETTINGS))

    def _table(self, name):
        note = self.witness.note
        began = note(f"run {name} $SHIFTBOSS_TASK_ID began $(date +%s.%N)")
        checked = note(f"run {name} $SHIFTBOSS_TASK_ID checked $(date +%s.%N)")
        task = {
            "repo": str(self.repo),
            "agent": "shell",
            "prompt": f"{self.witness.agent}{began}; echo > done; sleep 2",
            "checks": ["true" if name == "green" else f"test -e done && {checked}"],
            "max_retries": 10,
        }
        fields = "".join(f"task.{key} = {json.dumps(value)}\n" for key, value in task.items())
        return f"[schedules.{name}]\n{_SETTINGS[name]}\n{fields}"

    def begin(self, stack):
        paused = expect(send(stack, "POST", "schedules/paused/pause"), 202)
        self.most_runs["paused"] = int(paused["pending"] or bool(paused["last"]))
        self.began_at = time.time()

    def submit(self, stack):
        """Asks for a run by hand. The route takes no idempotency key, so each try may make one."""
        asked_at = time.time()

        def request():
            self.most_runs["by-hand"] += 1
            return stack.http.post(f"{stack.url}/control/v1/schedules/by-hand/run")

        if expect(patiently(request), 202)["pending"]:
            self.promised_at = asked_at

    def unfinished(self, stack, tasks):
        """Also pauses each timed schedule, once it has dealt with its last time under faults."""
        self._ended_at = self._ended_at or time.time()
        due_at = self._ended_at // 60 * 60
        for schedule in get(stack, "schedules")["schedules"]:
            name, last = schedule["name"], schedule["last"]
            last_at = datetime.fromisoformat(last["at"]).timestamp() if last else 0
            if name in self._ticking:
                # The leader needs a moment to take up a new schedule.
                if last_at >= due_at or due_at < self.began_at + 30:
                    expect(send(stack, "POST", f"schedules/{name}/pause"), 202)
                    self._ticking.remove(name)
                yield f"the schedule {name} has not made up its last run"
            elif schedule["pending"]:
                yield f"the schedule {name} has a run pending"
            elif last and last["task"] and last["task"] not in tasks:  # it is newer than the list
                yield f"the last task of the schedule {name} is missing"
        # One more, in case the schedule's first time came before `begin`.
        self.most_runs["minutely"] = int(time.time() // 60 - self.began_at // 60) + 1
        for task in _scheduled(tasks):
            yield from unless_ended_well(task["id"], task)

    def violations(self, stack, tasks):
        events = defaultdict(list)
        for name, task, event, at in self.witness.lines("run"):
            events[name].append((task, event, float(at)))
        for name in _SETTINGS:
            began, checked = _first(events[name], "began"), _first(events[name], "checked")
            if len(began) > self.most_runs[name]:
                yield f"the schedule {name} made {len(began)} runs, of {self.most_runs[name]} due"
            for earlier, later in itertools.pairwise(began):
                if began[later] < checked.get(earlier, float("inf")):
                    yield f"the schedule {name} started {later} while {earlier} was open"
            for task in began:
                if tasks[task]["owner"] != f"schedule/{name}":
                    yield f"{task} of the schedule {name} is owned by {tasks[task]['owner']}"
        yield from re.findall(r"The schedule `\S+` could not run: .*", stack.output)
        if self.promised_at > max(_first(events["by-hand"], "began").values(), default=0):
            yield "the schedule by-hand never made a run that it had acknowledged"

    def counts(self, tasks):
        return {"scheduled": len(_scheduled(tasks))}


def _scheduled(tasks):
    return [task for task in tasks.values() if task["owner"].startswith("schedule/")]


def _first(events, wanted):
    """Returns when each task first had this event, earliest first."""
    times = {}
    for task, event, at in events:
        if event == wanted:
            times.setdefault(task, at)
    return times
