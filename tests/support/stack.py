"""A real Shiftboss, started by its own command, and the ways that a user talks to it."""

import contextlib
import functools
import json
import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

import httpx
import psutil
from temporalio.client import Client

from adapters.engine.binary import find_or_fetch
from tests.support.ports import own_port
from tests.support.repos import git
from tests.support.waiting import end_all_below, eventually

COMMAND = str(Path(sys.executable).with_name("shiftboss"))
# Root ignores file permissions, which would hide a whole class of faults.
UNPRIVILEGED = (
    ["setpriv", "--bounding-set=-dac_override,-dac_read_search,-fowner"]
    if os.geteuid() == 0
    else []
)
INTERRUPTIBLE = ["env", "--default-signal=INT"]  # a test run that was started with `&` ignores it


@functools.cache
def engine_binary():
    return str(find_or_fetch(None))


class Stack:
    def __init__(self, folder, config=None, key=None, engine=None, **variables):
        """With an `engine`, it starts none of its own."""
        self.engine = engine
        self.folder, self.data, self.home = folder, folder / "data", folder / "home"
        self.home.mkdir(parents=True)
        self.environment = {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "HOME": str(self.home),
            "SHIFTBOSS_DATA": str(self.data),
            "SHIFTBOSS_ENGINE_BINARY": engine_binary(),
            "SHIFTBOSS_SANDBOX": "none",  # so that scripts can reach the test's own files
            **variables,
        }
        if config is not None:
            self.configure(config)
        self.command = COMMAND
        self.processes = []
        self.http = httpx.Client(
            timeout=120, trust_env=False, headers={"X-API-Key": key} if key else {}
        )

    def configure(self, text):
        engine = f'engine.address = "127.0.0.1:{self.engine.port}"\n' if self.engine else ""
        (self.folder / "config.toml").write_text(engine + text)
        self.environment["SHIFTBOSS_CONFIG"] = str(self.folder / "config.toml")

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

    @property
    def server(self):
        try:
            return json.loads((self.data / "server.json").read_text())
        except FileNotFoundError:
            return {}

    @property
    def url(self):
        return self.server["url"]

    @property
    def output(self):
        return (self.folder / "output.log").read_text(errors="replace")

    # The command

    def cli(self, *arguments, cwd=None, stdin=b"", status=0, **variables):
        result = subprocess.run(
            [*UNPRIVILEGED, self.command, *map(str, arguments)],
            cwd=str(cwd or self.folder),
            env=self.environment | variables,
            input=stdin,
            capture_output=True,
        )
        result.stdout, result.stderr = result.stdout.decode(), result.stderr.decode()
        assert "Traceback (most" not in result.stderr or "unittest" in str(arguments), result.stderr
        assert result.returncode == status, result.stdout + result.stderr
        return result

    # The control API

    def at(self, task=None, part=""):
        name = f"/{quote(task['id'], safe='')}" if task else ""
        return f"{self.url}/control/v1/tasks{name}{part}"

    def post(self, prompt, repo=None, **fields):
        request = {"prompt": str(prompt), "agent": "shell", "repo": repo and str(repo)} | fields
        return self.http.post(self.at(), content=json.dumps(request))

    def create(self, prompt, repo=None, **fields):
        response = self.post(prompt, repo, **fields)
        assert response.status_code == 201, response.text
        return response.json()

    def run(self, prompt, repo=None, **fields):
        return self.finish(self.create(prompt, repo, **fields))

    def get(self, task):
        return self.http.get(self.at(task)).raise_for_status().json()

    def finish(self, task):
        task = self.http.get(self.at(task), params={"wait": 110}).raise_for_status().json()
        assert task["settled"], (task, self.output)
        return task

    def cleaned_up(self, task):
        """Wait until the task has ended and its workspace is gone.

        `finish` returns before the latter.
        """
        return self.until(self.finish(task), stage=None)

    def until(self, task, **expected):
        try:
            return eventually(lambda: (now := self.get(task)).items() >= expected.items() and now)
        except AssertionError:
            raise AssertionError(f"never {expected}: {self.get(task)}\n{self.output}") from None

    def steer(self, task, verb, message=None, status=202):
        response = self.http.post(self.at(task, f"/{verb}"), json={"message": message})
        assert response.status_code == status, response.text
        return response.json()

    def log(self, task, **query):
        return self.http.get(self.at(task, "/logs"), params=query).raise_for_status().text

    def thread(self, task):
        entries = self.http.get(self.at(task, "/thread")).raise_for_status().json()["entries"]
        return [(entry["role"], entry["text"]) for entry in entries]

    def diff(self, task):
        return self.http.get(self.at(task, "/diff")).raise_for_status().text

    def mirror_of(self, task, path):
        """A bare clone of all that the task's branch and kept work hold."""
        git(path.parent, "clone", "--bare", self.at(task, "/git"), path)
        return path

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
