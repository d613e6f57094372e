"""Runs `run_check` on a folder of files, with a real supervisor but no server, store or git."""

import asyncio
import os
import sys
import textwrap
from pathlib import Path
from types import SimpleNamespace

from activities.receipts.recorded_check import run_check
from adapters.process_launcher import ProcessLauncher
from adapters.process_spec import ProcessSpec
from adapters.sandbox.sandbox import NoSandbox
from adapters.site import Site
from domain.receipts.results import Case, Selection
from domain.task.recipe import Recipe
from tests.support.runners import OFFLINE


class Project:
    """A workspace, and as much of a `StageContext` as running a check takes."""

    def __init__(self, folder):
        self.site = Site(folder / "a site", 1 << 24)
        self.workspace = self.site.workspace("checks")
        self.clone = self.workspace.clone
        self.checks_log = folder / "checks.log"
        self.task = SimpleNamespace(attempt_number=1, recipe=Recipe())
        self.secrets = []
        self.sandbox = NoSandbox("the test has none")
        self.tools = []  # folders for PATH
        self.environment = dict(OFFLINE)
        self._runs = 0
        for needed in (self.clone, self.workspace.home):
            needed.mkdir(parents=True)

    def write(self, files):
        for name, text in files.items():
            (self.clone / name).parent.mkdir(parents=True, exist_ok=True)
            (self.clone / name).write_text(textwrap.dedent(text).lstrip("\n"))

    def check(self, command, only=None, name=None):
        self._runs += 1
        name = name or f"check-{self._runs}"
        return asyncio.run(run_check(self, self.workspace, name, command, only))

    def launcher_of(self, workspace):
        path = [*self.tools, Path(sys.executable).parent, os.defpath]
        folder = self.site.folder
        search_path = os.pathsep.join(map(str, path))
        return ProcessLauncher(self.site, workspace, self.sandbox, folder, folder, "", search_path)

    def order(self, kind, **details):
        return ProcessSpec(kind, details, 500, self.environment)

    async def run(self, name, spec, workspace, log):
        return await self.launcher_of(workspace).run(name, spec, log)


def outcomes(run):
    return {case.id: case.outcome for case in run.cases}


def load_errors(run):
    return [case.file for case in run.cases if case.is_load_error and case.outcome == "failed"]


def picking(file, *names):
    """Returns a selection of tests that have not run before, as planted tests have not."""
    return Selection(cases=tuple(Case("", "failed", "", file, name) for name in names))
