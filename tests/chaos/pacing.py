"""Keeps the work and the faults in step, so that every fault meets work under way."""

import math
import threading
import time

from tests.chaos.client import open_tasks

_MOST_OPEN = 20
_MOST_ROUNDS_AHEAD = 5
_STALL_SECONDS = 300


class Submitter:
    """Submits jobs from a thread of its own, as fast as the server takes them and it is allowed."""

    def __init__(self, stack, workload, jobs):
        self._stack, self._workload, self._jobs = stack, workload, jobs
        self.submitted = self.allowed = 0
        self._error = None
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def wait_for(self, count):
        """Waits until that many jobs are in. Fails if the thread has, or if the work is stuck."""
        seen, since = self.submitted, time.monotonic()
        while self.submitted < count:
            if self._error:
                raise self._error
            if self.submitted > seen:
                seen, since = self.submitted, time.monotonic()
            assert time.monotonic() < since + _STALL_SECONDS, "the open tasks are stuck"
            time.sleep(0.1)

    def _run(self):
        try:
            while self.submitted < len(self._jobs):
                if self.submitted < self.allowed:
                    self._fill()
                if self.submitted < len(self._jobs):
                    time.sleep(0.3 if self.submitted >= self.allowed else 1)
        except Exception as error:
            self._error = error

    def _fill(self):
        self._workload.tend(self._stack)
        room = _MOST_OPEN - len(open_tasks(self._stack, _MOST_OPEN))
        for job in self._jobs[self.submitted : self.allowed][:room]:
            job()
            self.submitted += 1


def in_step(stack, workload, jobs, faults, random):
    """Yields each fault when its share of the jobs is half submitted, and then submits the rest.

    The work may run a few faults ahead, so that a long fault does not leave the processor idle.
    """
    submitter = Submitter(stack, workload, jobs)
    share = len(jobs) / max(len(faults), 1)
    for number, fault in enumerate(faults):
        ahead = min(_MOST_ROUNDS_AHEAD, (len(faults) - number - 1) // 4)
        submitter.allowed = max(submitter.allowed, math.ceil(share * (number + 1 + ahead)))
        submitter.wait_for(int(share * (number + 0.5)))
        time.sleep(random.uniform(0, 1.5))
        yield fault
    submitter.allowed = len(jobs)
    submitter.wait_for(len(jobs))
