"""Starts and ends the servers that a benchmark needs, and reads what a process tree uses."""

import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx
import psutil

from tests.support.ports import own_port
from tests.support.stack import Stack

MIB = 2**20
# Made once, since making one takes tens of milliseconds.
_PROBE = httpx.Client(trust_env=False, timeout=120)


@contextlib.contextmanager
def scratch():
    """A folder, and a place for all that must end before the folder goes."""
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as running:
        yield Path(folder), running


def shiftboss(folder, config=None):
    return contextlib.closing(Stack(folder, config))


def until_healthy(url, process, log):
    deadline = time.monotonic() + 180
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(httpx.TransportError):
            if _PROBE.get(url).is_success:
                return
        time.sleep(0.02)
    raise AssertionError(f"{url} never answered:\n{log.read_text(errors='replace')}")


@contextlib.contextmanager
def serving(argv, health, log, **options):
    with log.open("ab") as output:
        streams = {"stdin": subprocess.DEVNULL, "stdout": output, "stderr": output}
        process = subprocess.Popen(
            list(map(str, argv)), start_new_session=True, **streams, **options
        )
    try:
        until_healthy(health, process, log)
        yield process
    except Exception as error:
        error.add_note(f"The end of {log.name}:\n{log.read_text(errors='replace')[-2000:]}")
        raise
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextlib.contextmanager
def server(folder, kind, *arguments):
    """One of those in `servers.py`, and its URL."""
    port = own_port()
    argv = [sys.executable, "-m", "benchmarks.servers", kind, port, *arguments]
    url = f"http://127.0.0.1:{port}"
    with serving(argv, f"{url}/health", folder / f"{kind}.log"):
        yield url


def tree(process):
    root = psutil.Process(process.pid)
    return [root, *root.children(recursive=True)]


def total(processes, reading):
    """Any of them can end while we look."""
    found = 0
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            found += reading(process)
    return found


def cpu_seconds(processes):
    """With that of the children that they have waited for."""
    return total(processes, lambda process: sum(process.cpu_times()[:4]))


def resident_mib(processes):
    return total(processes, lambda process: process.memory_info().rss) / MIB


def proportional_mib(processes):
    """PSS: a page that several processes share is split between them."""
    return total(processes, lambda process: process.memory_full_info().pss) / MIB
