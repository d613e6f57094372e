"""The faults of a cluster."""

import itertools
import threading

from tests.chaos.faults import Faults

# The longest is past every lease and timeout: a query has 120 s, and the run stage 5 minutes.
_PARTITION_SECONDS = (2, 6, 14, 25, 40, 40, 130, 320)
_LONGEST_WAIT = 15


class InACluster(Faults):
    def __init__(self, stack, workload, random, postgres):
        super().__init__(stack, workload, random)
        self.postgres, self._numbers = postgres, itertools.count(len(stack.workers))
        self._repairs = []  # a timer for each partition

    def wait_until_over(self):
        for repair in self._repairs:
            repair.join()

    def dead_servers(self):
        servers = self.stack.apis | self.stack.workers
        return [str(name) for name, process in servers.items() if process.poll() is not None]

    def kill_api(self):
        self._kill(self.stack.apis[port := self.random.choice(self.stack.ports)])
        self.stack.start_api(port)

    def kill_worker(self):
        self._kill(self.stack.workers[name := self._worker()])
        self.stack.start_worker(name)

    def kill_engine(self):
        self._kill(self.stack.engine.process)
        self.stack.engine.start()

    def kill_postgres(self):
        self.postgres.kill()
        self._last(0, 5)
        self.postgres.start()

    def lose_worker(self):
        self.stack.lose_machine(self._worker())
        self.stack.start_worker(f"w{next(self._numbers)}")

    def lose_engine_file(self):
        self._kill(self.stack.engine.process)
        for path in self.stack.engine.folder.glob("db*"):
            path.unlink()
        self.stack.engine.start()

    def partition_store(self):
        self._partition("store")

    def partition_engine(self):
        self._partition("engine")

    def freeze_api(self):
        self._freeze(self.stack.apis[self.random.choice(self.stack.ports)].pid)

    def freeze_worker(self):
        self._freeze(self.stack.workers[self._worker()].pid)

    def _worker(self):
        return self.random.choice(sorted(self.stack.workers))

    def _partition(self, service):
        """Cuts one worker off from a service. Later faults come on top of a long partition."""
        link = self.stack.links[self._worker()][service]
        seconds = self.random.choice(_PARTITION_SECONDS)
        resets = self.random.random() < 0.5
        link.wait_until_whole()
        link.cut()
        repair = threading.Timer(seconds, link.mend, [resets])
        repair.daemon = True
        repair.start()
        self._repairs.append(repair)
        repair.join(_LONGEST_WAIT)
        return f"{seconds} s, {link.name}, {'resets' if resets else 'delivers late'}"
