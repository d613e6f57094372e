"""A real Shiftboss, started by its own command."""

import contextlib
import functools
import subprocess

import psutil
from temporalio.client import Client

from adapters.engine.binary import find_or_fetch
from tests.support.installation import UNPRIVILEGED, Installation
from tests.support.ports import own_port
from tests.support.waiting import end_all_below, eventually

INTERRUPTIBLE = ["env", "--default-signal=INT"]  # a test run that was started with `&` ignores it


@functools.cache
def engine_binary():
    return str(find_or_fetch(None))


class Stack(Installation):
    def __init__(self, folder, config=None, key=None, engine=None, **variables):
        """With an `engine`, it starts none of its own."""
        self.engine = engine
        self.processes = []
        variables = {"SHIFTBOSS_ENGINE_BINARY": engine_binary(), **variables}
        super().__init__(folder, config, key, **variables)

    def configure(self, text):
        engine = f'engine.address = "127.0.0.1:{self.engine.port}"\n' if self.engine else ""
        super().configure(engine + text)

    # The processes

    def spawn(self, *arguments, cwd=None, **options):
        with (self.folder / "output.log").open("ab") as log:
            options = {"stdout": log, "stderr": log, "stdin": subprocess.DEVNULL} | options
            argv = [*INTERRUPTIBLE, *UNPRIVILEGED, self.command, *map(str, arguments)]
            self.processes.append(
                subprocess.Popen(argv, env=self.environment, cwd=cwd or self.folder, **options)
            )
        return self.processes[-1]

    def up(self, *arguments, verb="up"):
        """Start the server.

        A restart takes the same port, so it must be one that nothing else is given.
        """
        first = not (self.data / "last-start.json").exists()
        process = self.spawn(verb, *(["--port", own_port()] if first else []), *arguments)
        eventually(lambda: self.server.get("pid") == process.pid or process.poll() is not None)
        assert process.poll() is None, self.output
        self.process = process
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    def close(self):
        with contextlib.suppress(psutil.Error, KeyError):
            server = psutil.Process(self.server["pid"])
            if server.environ().get("HOME") == str(self.home):
                server.kill()
        for process in self.processes:
            process.kill()
            process.wait()
        end_all_below(self.data)
        self.http.close()

    # The engine

    async def workflow(self, task):
        return (await Client.connect(self.server["engine"])).get_workflow_handle(
            f"task/{task['id']}"
        )

    def create_namespace(self, name):
        argv = [
            engine_binary(),
            "operator",
            "namespace",
            "create",
            "-n",
            name,
            "--address",
            self.server["engine"],
        ]
        subprocess.run(argv, env={"HOME": str(self.home)}, check=True, capture_output=True)
