"""Keeps the work and the faults in step, so that every fault meets work under way."""

import math
import threading
import time

from tests.chaos.client import open_tasks

_MOST_OPEN = 20
_MOST_FAULTS_AHEAD = 5
STALL_SECONDS = 420


class Pacer:
    """Submits jobs from a thread of its own, as fast as the server and the faults keep up.

    It ends early at the deadline, and when the server has had no room for `STALL_SECONDS`.
    """

    def __init__(self, stack, workload, jobs, deadline):
        self._stack, self._workload, self._jobs, self._deadline = stack, workload, jobs, deadline
        self._submitted = self._allowed = 0
        self._error = None
        self._stopping = threading.Event()
        self.has_stalled = False

    def in_step(self, faults, random):
        """Yields each fault once its share of the jobs is half submitted, then submits the rest.

        The work may run a few faults ahead, so that a long fault does not leave the processor idle.
        """
        thread = threading.Thread(target=self._submit_all, daemon=True)
        thread.start()
        share = len(self._jobs) / max(len(faults), 1)
        for number, fault in enumerate(faults):
            ahead = min(_MOST_FAULTS_AHEAD, (len(faults) - number - 1) // 4)
            self._allowed = max(self._allowed, math.ceil(share * (number + 1 + ahead)))
            if not self._reaches(int(share * (number + 0.5))):
                break
            time.sleep(random.uniform(0, 1.5))
            yield fault
        else:
            self._allowed = len(self._jobs)
            self._reaches(len(self._jobs))
        self._stopping.set()
        thread.join()
        if self._error:
            raise self._error

    def _reaches(self, count):
        """Waits until that many jobs are in. Returns False if it is time to end instead."""
        seen, since = self._submitted, time.monotonic()
        while not (self._error or self.has_stalled or time.monotonic() > self._deadline):
            if self._submitted >= count:
                return True
            if self._submitted > seen:
                seen, since = self._submitted, time.monotonic()
            self.has_stalled = time.monotonic() > since + STALL_SECONDS
            time.sleep(0.1)
        return False

    def _submit_all(self):
        try:
            while not self._stopping.wait(0.5):
                self._workload.tend(self._stack)
                if allowed := self._jobs[self._submitted : self._allowed]:
                    room = _MOST_OPEN - len(open_tasks(self._stack, _MOST_OPEN))
                    for job in allowed[:room]:
                        job()
                        self._submitted += 1
                    self._stopping.wait(1 if room < len(allowed) else 0)  # looking costs time
        except Exception as error:
            self._error = error
