"""One run: draws its work and its faults from the seed, lets them loose, and checks the result."""

import functools
import itertools
import json
import random
import re
import shutil
import time
from collections import Counter

from tests.chaos.budgets import Budgets
from tests.chaos.client import expect, send
from tests.chaos.invariants import violations
from tests.chaos.keys import Keys
from tests.chaos.landings import Landings
from tests.chaos.layouts import LAYOUTS
from tests.chaos.pacing import STALL_SECONDS, Pacer
from tests.chaos.plans import Plans
from tests.chaos.schedules import Schedules
from tests.chaos.small_disk import small_disk
from tests.chaos.snapshots import Snapshots
from tests.chaos.workload import KINDS, Workload
from tests.support.gitea import running_gitea
from tests.support.installation import COMMAND
from tests.support.provider import Provider
from tests.support.released import unpack_release

UPGRADE = "upgrade"
# For each name that --work takes: how to make its features, and how often each submits work.
WORK = {
    "landings": lambda workload: {Landings(workload.folder): 6},
    "plans": lambda workload: {Plans(workload.folder): 1},
    "schedules": lambda workload: {Schedules(workload.folder): 1},
    "snapshots": lambda workload: {Snapshots(workload): 3},
    "keys": lambda workload: {Keys(workload): 4, Budgets(workload): 1},
}
_SECONDS_TO_FINISH = 420
_SHARE_OF_TIME_FOR_WORK = 0.85  # the rest is for the open tasks to end, and for the checker


class Run:
    def __init__(self, asked, folder):
        self.asked, self.folder = asked, folder
        self.data = folder / "stack" / "data"
        self.workload = self.layout = self.stack = None
        self.faults_done = Counter()
        self._began = time.monotonic()
        self._numbers = itertools.count()
        self._weights = {}  # how often each feature submits work
        self._disk_bytes = 0
        self._has_stalled = False

    def start(self, cleanup):
        """Starts the servers: those of the first release, if the run has an upgrade."""
        cleanup.enter_context(small_disk(self.data))
        provider = Provider()
        cleanup.callback(provider.close)
        self.workload = Workload(self.folder, provider, cleanup.enter_context(running_gitea()))
        if UPGRADE in self.asked.only:
            command = unpack_release(self.folder)
        else:
            command = COMMAND
            self._add_features()
        self.layout = LAYOUTS[self.asked.layout](
            self.folder, command, self.workload, self._random("harm"), cleanup
        )
        self.stack = self.layout.stack

    def violations(self):
        """Does the run, and returns what it broke."""
        tasks, faults = self.asked.tasks, self.asked.faults
        if UPGRADE in self.asked.only:
            tasks -= self._upgrade()
            faults -= 1
            self.layout.add_config(self._add_features())
            expect(send(self.stack, "POST", "reload"), 200)
        for feature in self.workload.features:
            feature.begin(self.stack)
        jobs = self._jobs(tasks, self._weights)
        for name in self._in_step(jobs, self._fault_names(faults)):
            self.faults_done[name] += 1
            self._do(f"fault {self.faults_done.total()}, {name}", getattr(self.layout.faults, name))
        self.layout.faults.wait_until_over()
        self._say("checking")
        found = [f"{name} ended by itself" for name in self.layout.faults.dead_servers()]
        found += [f"the work stood still for {STALL_SECONDS} s"] * self._has_stalled
        if self.faults_done["kill_supervisor"] >= 3 and not self.layout.faults.supervisors_killed:
            found.append("`kill_supervisor` never found a supervisor")
        found += violations(self.stack, self.workload, _SECONDS_TO_FINISH, self.asked.faults)
        return found + _tracebacks(self.stack.output, self.folder / "released")

    def record(self, found):
        """Returns what the run did, for the table in docs/guarantees.md."""
        record = {"seed": self.asked.seed, "layout": self.asked.layout}
        if self.layout:
            record["tasks"] = len(self.workload.tasks)
            record["work"] = self._work_done()
        return record | {
            "faults": self.faults_done.total(),
            "by_fault": dict(sorted(self.faults_done.items())),
            "violations": len(found),
            "minutes": round((time.monotonic() - self._began) / 60, 1),
            "disk_mb": self._disk_bytes >> 20,
        }

    def _work_done(self):
        workload = self.workload
        counts = {
            "turns": len(workload.witness.lines("agent")),
            "model_calls": len(workload.provider.requests),
            "unsent_estimates": workload.unsent.total(),
            "pull_requests": sum(bool(task["pr_url"]) for task in workload.tasks.values()),
        }
        for feature in workload.features:
            counts |= feature.counts(workload.tasks)
        return counts

    def _upgrade(self):
        """Upgrades process by process, under plain tasks. Returns how many tasks that took."""
        steps = self.layout.upgrade_steps()
        count = min(self.asked.tasks // 2, max(20, self.asked.tasks // 25))
        for step in self._in_step(self._jobs(count, {}), steps):
            self._do(UPGRADE, step)
        self.faults_done[UPGRADE] += 1
        return count

    def _add_features(self):
        """Adds the features to the workload, and returns their config."""
        for name in self.asked.work:
            self._weights |= WORK[name](self.workload)
        self.workload.features += self._weights
        return "".join(feature.config for feature in self._weights)

    def _jobs(self, tasks, weights):
        """Returns functions that submit about that many tasks, dealt from a shuffled deck."""
        chance = self._random(f"work {len(weights)}")
        deck = [(functools.partial(self._submit, kind), 1) for kind in KINDS * 2]
        for feature, weight in weights.items():
            deck += [(functools.partial(feature.submit, self.stack), feature.tasks_each)] * weight
        jobs, hand = [], []
        while tasks > 0:
            hand = hand or chance.sample(deck, len(deck))
            job, count = hand.pop()
            jobs.append(job)
            tasks -= count
        return jobs

    def _submit(self, kind):
        self.workload.submit(self.stack, f"task-{next(self._numbers)}", kind)

    def _fault_names(self, count):
        chance = self._random("faults")
        names = [name for name in self.asked.only if name != UPGRADE]
        return [name for _ in range(count) for name in chance.sample(names, len(names))][:count]

    def _in_step(self, jobs, faults):
        deadline = self._began + 60 * self.asked.minutes * _SHARE_OF_TIME_FOR_WORK
        pacer = Pacer(self.stack, self.workload, jobs, deadline)
        yield from pacer.in_step(faults, self._random("pauses"))
        self._has_stalled |= pacer.has_stalled

    def _do(self, name, fault):
        self._say(name)
        if detail := fault():
            self._say(f"{name}: {detail}")
        self._disk_bytes = max(self._disk_bytes, shutil.disk_usage(self.data).used)

    def _say(self, text):
        """Prints a line of the timeline, with the time in UTC as the servers' log has it."""
        clock = time.strftime("%H:%M:%S", time.gmtime())
        line = f"{clock} {text}"
        print(line, flush=True)
        with (self.folder / "timeline").open("a") as timeline:
            print(line, file=timeline)

    def _random(self, purpose):
        return random.Random(f"{self.asked.seed} {purpose}")


def _tracebacks(log, released):
    """Returns a complaint for each different error that this version logged with a traceback."""
    lines = [line for line in log.splitlines() if "Traceback" in line and str(released) not in line]
    messages = [json.loads(line)["message"] if line.startswith("{") else line for line in lines]
    errors = Counter(re.sub(r"\d+", "N", text.strip().splitlines()[-1]) for text in messages)
    return [f"the servers logged {times} tracebacks: {error}" for error, times in errors.items()]
