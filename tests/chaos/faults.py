"""The faults of every layout, and those of one machine.

Each does its harm, lasts for a while, and ends as an operator or an init system would end it.
"""

import contextlib
import itertools
import json
import shutil
import time

import psutil

from tests.chaos.small_disk import full
from tests.support.ports import own_port
from tests.support.waiting import eventually, is_alive, working_in

_PREFIXES = ("kill_", "freeze_", "break_", "lose_", "partition_")


class Faults:
    def __init__(self, stack, workload, random):
        self.stack, self.workload, self.random = stack, workload, random
        self.supervisors_killed = 0

    @classmethod
    def names(cls):
        return [name for name in dir(cls) if name.startswith(_PREFIXES)]

    def wait_until_over(self):
        """Waits for the faults that outlast their call."""

    def dead_servers(self):
        """Returns the names of the servers that have ended by themselves."""
        raise NotImplementedError

    def kill_supervisor(self):
        with contextlib.suppress(AssertionError, psutil.Error):
            self.random.choice(eventually(self._supervisors, seconds=10)).kill()
            self.supervisors_killed += 1

    def break_disk(self):
        with full(self.stack.data) as refill:
            until = time.monotonic() + self.random.uniform(2, 6)
            while time.monotonic() < until:
                refill()
                time.sleep(0.05)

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
    def __init__(self, stack, workload, random):
        super().__init__(stack, workload, random)
        self._engine_ports = {"port": own_port(), "ui_port": own_port()}

    def start_with_new_engine(self):
        """Starts the server, with its engine on ports that no other run takes while it is down."""
        folder = self.stack.data / "engine"
        folder.mkdir()
        (folder / "process.json").write_text(json.dumps(self._engine_ports))
        self.stack.up()

    def kill_server(self):
        self._kill(self.stack.process)
        self.stack.up()

    def kill_engine(self):
        _kill_and_wait(self._engine())

    def lose_engine_file(self):
        """Deletes the engine's folder while Shiftboss is down, or its database while it runs."""
        engine, folder = self._engine(), self.stack.data / "engine"
        if self.random.random() < 0.5:
            self._kill(self.stack.process)
            eventually(lambda: not is_alive(engine))
            shutil.rmtree(folder)
            self.start_with_new_engine()
        else:
            for path in folder.glob("*.db*"):
                path.unlink(missing_ok=True)
            _kill_and_wait(engine)

    def dead_servers(self):
        return ["the server"] * (self.stack.process.poll() is not None)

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
                    if is_alive(one) and "start-dev" in one.cmdline()
                ]

        return eventually(engines)[0]


def _kill_and_wait(engine):
    engine.kill()
    eventually(lambda: not is_alive(engine))
