"""The faults.

Each does its harm, lasts for a while, and ends as an operator or an init system would end it.
"""

import contextlib
import ctypes
import itertools
import os
import time

import psutil

from tests.support.offline import unshare
from tests.support.waiting import eventually, working_in

_NEW_MOUNTS, _RECURSIVELY_PRIVATE = 0x20000, 0x44000


@contextlib.contextmanager
def small_disk(folder):
    """Only this process and its children see it. No thread may be running yet."""
    unshare(_NEW_MOUNTS)
    libc = ctypes.CDLL(None, use_errno=True)
    folder.mkdir(parents=True)
    failed = libc.mount(b"none", b"/", None, _RECURSIVELY_PRIVATE, None)
    failed = failed or libc.mount(b"tmpfs", bytes(folder), b"tmpfs", 0, b"size=512m")
    assert not failed, os.strerror(ctypes.get_errno())
    try:
        yield
    finally:
        libc.umount2(bytes(folder), 2)


class Faults:
    def __init__(self, stack, workload, random):
        self.stack, self.workload, self.random = stack, workload, random

    @property
    def names(self):
        return [
            name for name in dir(self) if name.startswith(("kill_", "freeze_", "break_", "lose_"))
        ]

    def kill_supervisor(self):
        with contextlib.suppress(AssertionError, psutil.Error):
            self.random.choice(eventually(self._supervisors, seconds=10)).kill()

    def break_disk(self):
        with (ballast := self.stack.data / "ballast").open("wb", buffering=0) as file:
            until = time.monotonic() + self.random.uniform(2, 6)
            while time.monotonic() < until:
                for size in (1 << 24, 1 << 12):
                    with contextlib.suppress(OSError):
                        while file.write(bytes(size)):
                            pass
                time.sleep(0.05)
        ballast.unlink()

    def break_forge(self):
        """Some requests do their work before they fail."""

        def fail(method, path, forward):
            if next(turns) % 2:
                forward()
            return 502, {}, "Bad gateway"

        turns, self.workload.forge.intercept = itertools.count(), fail
        self._last(2, 8)
        self.workload.forge.intercept = None

    def break_provider(self):
        self.workload.is_provider_down = True
        self._last(2, 8)
        self.workload.is_provider_down = False

    def _supervisors(self):
        found = []
        for process in working_in(self.stack.data):
            with contextlib.suppress(psutil.Error):
                found += [process] * ("program.main" in " ".join(process.cmdline()))
        return found

    def _last(self, least, most):
        time.sleep(self.random.uniform(least, most))

    def _freeze(self, pid):
        """Sometimes for longer than any heartbeat or lease."""
        (process := psutil.Process(pid)).suspend()
        time.sleep(self.random.choice((1, 3, 6, 14, 30)))
        process.resume()

    def _kill(self, process):
        process.kill()
        process.wait()
        self._last(0, 3)


class OnOneMachine(Faults):
    def kill_server(self):
        self._kill(self.stack.process)
        self.stack.up()

    def kill_engine(self):
        self._engine().kill()

    def freeze_server(self):
        self._freeze(self.stack.process.pid)

    def freeze_engine(self):
        self._freeze(self._engine().pid)

    def _engine(self):
        def engines():
            with contextlib.suppress(psutil.Error):
                return [
                    one
                    for one in psutil.Process(self.stack.process.pid).children()
                    if "start-dev" in one.cmdline()
                ]

        return eventually(engines)[0]


class InACluster(Faults):
    def __init__(self, stack, workload, random, postgres):
        super().__init__(stack, workload, random)
        self.postgres, self._numbers = postgres, itertools.count(len(stack.workers))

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

    def freeze_api(self):
        self._freeze(self.stack.apis[self.random.choice(self.stack.ports)].pid)

    def freeze_worker(self):
        self._freeze(self.stack.workers[self._worker()].pid)

    def _worker(self):
        return self.random.choice(sorted(self.stack.workers))
