"""Waiting on conditions, in tests and in the agents that they script."""

import contextlib
import os
import shlex
import signal
import time
from pathlib import Path

import psutil

from tests.support.files import find_below


def eventually(condition, seconds=90):
    deadline = time.monotonic() + seconds
    pause = 0.02
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still false after {seconds} s: {condition}"
        time.sleep(pause)
        pause = min(pause * 1.3, 0.25)  # looking takes processor time from what is awaited
    return value


class Gate:
    """Holds a script at a known point until the test lets it pass."""

    def __init__(self, path):
        self.path, self.reached = path, path.with_suffix(".reached")

    def __str__(self):
        # It also opens when the test's folder goes, so that a failed test leaves no script behind
        # for good.
        reached, path = shlex.quote(str(self.reached)), shlex.quote(str(self.path))
        return f"echo >> {reached}; while [ -e {reached} ] && [ ! -e {path} ]; do sleep 0.1; done"

    def wait(self, times=1):
        eventually(lambda: self.arrivals >= times)

    @property
    def arrivals(self):
        return len(self.reached.read_text()) if self.reached.exists() else 0

    def open(self):
        self.path.touch()


def processes_of(task, wanted=lambda process: True):
    """The live processes that a task's set-up, agent or checks started.

    Any of them can end while we look.
    """
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if process.environ().get("SHIFTBOSS_TASK_ID") == task["id"] and wanted(process):
                found.append(process)
    return found


def supervised(task):
    """The shell that the task's supervisor started."""

    def is_it(process):
        parent = process.parent()
        return parent and process.name() == "bash" and "program.py" in " ".join(parent.cmdline())

    (shell,) = eventually(lambda: processes_of(task, is_it))
    return shell


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def working_in(folder):
    """The supervisors, agents and checks whose working folder is below that one."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            found += [process] * (Path(process.cwd()).is_relative_to(folder) and is_alive(process))
    return found


def outposts_in(folder):
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            *_, module, ticket = ["", "", *process.cmdline()]
            if module == "adapters.outpost.program" and Path(ticket).is_relative_to(folder):
                found.append(process)
    return found


def end_all_below(folder):
    """The outposts and the supervised processes of a test's own folder."""
    for process in outposts_in(folder):
        with contextlib.suppress(psutil.Error):
            process.kill()
    for control in find_below(folder, "jobs/*/control"):
        with (
            contextlib.suppress(OSError),
            open(os.open(control, os.O_WRONLY | os.O_NONBLOCK), "wb") as fifo,
        ):
            fifo.write(bytes([signal.SIGKILL]))
