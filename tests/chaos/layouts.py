"""The two ways to run Shiftboss. Each starts its servers, and knows the steps of its upgrade."""

import contextlib
import functools

from tests.chaos.cluster_faults import InACluster
from tests.chaos.faults import OnOneMachine
from tests.chaos.links import LinkedCluster
from tests.support.cluster import Engine
from tests.support.installation import COMMAND
from tests.support.postgres import running_postgres
from tests.support.stack import Stack
from tests.support.waiting import eventually

_ADMIN_KEY = "the-admins-own-key"
_SETTINGS = f"""api_key = "{_ADMIN_KEY}"
log_format = "json"
max_running = 6
heartbeat_timeout_seconds = 10
checkpoint_seconds = 2
max_repair_rounds = 100
"""


class OneMachine:
    fault_names = OnOneMachine.names()

    def __init__(self, folder, command, workload, random, cleanup):
        self._config = f"[orchestrator]\n{_SETTINGS}{workload.config}"
        self.stack = Stack(folder / "stack", self._config, _ADMIN_KEY)
        cleanup.callback(self.stack.close)
        self.stack.command = command
        self.faults = OnOneMachine(self.stack, workload, random)
        self.faults.start_with_new_engine()

    def add_config(self, text):
        self.stack.configure(self._config + text)

    def upgrade_steps(self):
        return [self._upgrade]

    def _upgrade(self):
        self.stack.cli("down")
        self.stack.process.wait()
        self.stack.command = COMMAND
        self.stack.up()

    def save_store(self, folder):
        """Does nothing, because the store is in the data folder."""


class TwoOfEach:
    """Two API processes and two workers, on PostgreSQL."""

    fault_names = InACluster.names()

    def __init__(self, folder, command, workload, random, cleanup):
        self._postgres = cleanup.enter_context(running_postgres())
        engine = cleanup.enter_context(contextlib.closing(Engine(folder / "engine").start()))
        store = self._postgres.new_database()
        self.stack = LinkedCluster(folder / "stack", store, engine, _SETTINGS + workload.config)
        cleanup.callback(self.stack.close)
        self.stack.command = command
        self.stack.http.headers["X-API-Key"] = _ADMIN_KEY
        self.stack.http.headers["Connection"] = "close"  # so that requests go to each API in turn
        self.faults = InACluster(self.stack.up("w0", "w1"), workload, random, self._postgres)

    def add_config(self, text):
        self.stack.add_config(text)

    def upgrade_steps(self):
        """Restarts the API processes one by one, and then the workers, as docs/cluster.md says."""
        stack = self.stack
        steps = [(stack.apis, port, stack.start_api) for port in stack.ports]
        steps += [(stack.workers, name, stack.start_worker) for name in stack.workers]
        return [functools.partial(self._restart, *step) for step in steps]

    def _restart(self, processes, name, start):
        processes[name].terminate()
        processes[name].wait()
        ready = self.stack.output.count("is ready")
        self.stack.command = COMMAND
        start(name)
        eventually(lambda: self.stack.output.count("is ready") > ready, seconds=180)
        return name

    def save_store(self, folder):
        self._postgres.run("pg_dump", "--file", folder / "store.sql", self.stack.store)


LAYOUTS = {"one": OneMachine, "cluster": TwoOfEach}
