"""Times a later task's preparation beside the install that its snapshot saves."""

import functools
import json
import os
import re
import shutil
import subprocess
import time
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from benchmarks.figures import in_turns, milliseconds, ratio, show, table
from benchmarks.processes import scratch
from tests.support.registries import share_package_settings
from tests.support.repos import Repo
from tests.support.stack import Stack
from tests.support.tools import with_sandbox

ROUNDS = 3
INSTALL = "The install alone"
# The most of the install's time that each way may take.
TARGETS = {"An overlay": 0.1, "A copy": 1, "No sandbox": 1}
# A repo that has a service gets a copy, as every repo does where overlays do not work.
CONFIG = """
[repos.overlay]
url = "{repo}"
[repos.copy]
url = "{repo}"
services.idle = {{ command = "sleep 9999", ready = "true" }}
"""

NPM_PACKAGES = {
    "@babel/core": "7.26.0",
    "@babel/preset-env": "7.26.0",
    "@mui/material": "6.3.0",
    "core-js": "3.39.0",
    "date-fns": "4.1.0",
    "eslint": "9.17.0",
    "jest": "29.7.0",
    "lodash": "4.17.21",
    "react": "18.3.1",
    "react-dom": "18.3.1",
    "rxjs": "7.8.1",
    "typescript": "5.7.2",
    "webpack": "5.97.1",
}
PYPI_PACKAGES = (
    "celery==5.4.0",
    "django==5.1.4",
    "fastapi==0.115.6",
    "httpx==0.28.1",
    "pytest==8.3.4",
    "requests==2.32.3",
    "rich==13.9.4",
    "sqlalchemy==2.0.36",
)


@dataclass(frozen=True)
class Project:
    """A project's files, and its commands."""

    files: dict[str, str]
    lock: str  # writes the lock file
    install: str
    count: str  # prints how much is installed
    unit: str
    fewest: int


PROJECTS = {
    "npm ci": Project(
        {"package.json": json.dumps({"name": "app", "dependencies": NPM_PACKAGES})},
        lock="npm install --package-lock-only",
        install="npm ci",
        count="find node_modules -type f | wc -l",
        unit="files",
        fewest=20_000,
    ),
    "pip install": Project(
        {"requirements.in": "\n".join(PYPI_PACKAGES)},
        lock="python3 -m venv .venv && .venv/bin/pip install -r requirements.in"
        " && .venv/bin/pip freeze > requirements.txt",
        install="python3 -m venv .venv && .venv/bin/pip install -r requirements.txt",
        count=".venv/bin/pip freeze | wc -l",
        unit="packages",
        fewest=30,
    ),
}


def run_as_user(stack, folder, script):
    """Runs a script outside Shiftboss, with the stack's tools and package settings."""
    result = subprocess.run(
        script, shell=True, cwd=folder, env=stack.environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def make_repo(project, stack, path):
    repo = Repo.make(path, project.files | {".gitignore": "node_modules\n.venv\n"})
    run_as_user(stack, path, project.lock)
    repo.git("add", ".")
    repo.git("commit", "-m", "Lock the dependencies")
    repo.git("clean", "-fdx")
    return repo


def install_alone(project, stack, repo, counts):
    for cache in (".npm", ".cache/pip"):
        shutil.rmtree(stack.home / cache, ignore_errors=True)
    os.sync()
    taken = milliseconds(run_as_user, stack, repo.path, project.install)
    counts.add(int(run_as_user(stack, repo.path, project.count)))
    repo.git("clean", "-fdx")
    return taken


def prepare(project, stack, repo, counts):
    """Returns the milliseconds from the start of a task's attempt until its agent starts."""
    os.sync()
    script = f'echo "began $(date +%s.%N), found $({project.count})"'
    task = stack.create(script, repo, install=project.install, max_retries=0)
    while not task["settled"] or task["stage"]:  # this can outlast `stack.cleaned_up`
        time.sleep(0.5)
        task = stack.get(task)
    assert task["state"] == "completed", task
    began, found = re.search(r"began ([\d.]+), found (\d+)", stack.log(task)).groups()
    counts.add(int(found))
    return (float(began) - datetime.fromisoformat(task["attempt_started_at"]).timestamp()) * 1000


def measure(name, project):
    with scratch() as (folder, running):
        tools = with_sandbox(Path(shutil.which("npm")).parent)
        boxed = Stack(folder / "boxed", CONFIG.format(repo=folder / "app"), **tools)
        bare = Stack(folder / "bare", PATH=tools["PATH"])
        for stack in (boxed, bare):
            running.callback(stack.close)
            share_package_settings(stack)
        repo = make_repo(project, bare, folder / "app")
        boxed.up(), bare.up()

        counts = set()
        places = zip(TARGETS, [(boxed, "overlay"), (boxed, "copy"), (bare, repo)], strict=True)
        ways = {way: functools.partial(prepare, project, *place, counts) for way, place in places}
        first = {way: ways[way]() for way in ways}
        alone = functools.partial(install_alone, project, bare, repo, counts)
        times = in_turns({INSTALL: alone} | ways, ROUNDS, warm_up=0)

    assert len(counts) == 1, f"the clones differ: {counts}"
    [count] = counts
    assert count >= project.fewest, f"only {count} {project.unit}"
    table(f"`{name}` of {count:,} {project.unit}, and preparing a later task", times, "ms")
    for way, target in TARGETS.items():
        ratio(times, INSTALL, ours=way, at_most=target)
    print("Preparing the first task, which installs and saves the snapshot")
    for way in ("An overlay", "No sandbox"):
        show(way, first[way], "ms")


def main():
    for name, project in PROJECTS.items():
        measure(name, project)


if __name__ == "__main__":
    main()
