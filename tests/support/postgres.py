"""A real PostgreSQL from conda-forge, on loopback."""

import contextlib
import fcntl
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from adapters.ports import first_free
from tests.support.waiting import eventually

# PostgreSQL refuses to run as root, so its files must be where another user can read them.
_TOOLS = Path(tempfile.gettempdir(), f"shiftboss-test-tools-{os.geteuid()}")
_USER = {"user": "nobody"} if os.geteuid() == 0 else {}
_INSTALL = """
import asyncio, os, pathlib, sys
from adapters.engine.binary import install
asyncio.run(install([sys.argv[1]], pathlib.Path(sys.argv[2]), pathlib.Path(sys.argv[3])))
os._exit(0)
"""


def from_conda_forge(spec, name):
    _TOOLS.mkdir(mode=0o755, exist_ok=True)
    assert _TOOLS.stat().st_uid == os.geteuid(), f"{_TOOLS} belongs to someone else"
    prefix = _TOOLS / name
    with (_TOOLS / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (prefix / "complete").exists():
            subprocess.run([sys.executable, "-c", _INSTALL, spec, prefix, _TOOLS / "cache"], check=True, umask=0o022)
            (prefix / "complete").touch()
    return prefix / "bin"


class Postgres:
    def __init__(self, programs, port):
        self._programs, self._port, self._made = programs, port, 0

    def run(self, program, *arguments):
        argv = [self._programs / program, "-h", "127.0.0.1", "-p", str(self._port), "-U", "postgres", *arguments]
        return subprocess.run(argv, capture_output=True).returncode == 0

    def new_database(self):
        self._made += 1
        assert self.run("createdb", f"test{self._made}")
        return f"postgresql://postgres@127.0.0.1:{self._port}/test{self._made}?sslmode=disable"


@contextlib.contextmanager
def running_postgres():
    programs, port = from_conda_forge("postgresql 18.*", "postgresql"), first_free(0)
    with tempfile.TemporaryDirectory() as folder:
        if _USER:
            shutil.chown(folder, "nobody")
        options = {"cwd": folder, "env": {}, "stdout": subprocess.DEVNULL, **_USER}
        initdb = [programs / "initdb", "-D", folder, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync"]
        subprocess.run(initdb, check=True, **options)
        argv = [programs / "postgres", "-D", folder, "-h", "127.0.0.1", "-p", str(port), "-k", "", "-F"]
        with subprocess.Popen(argv, stderr=subprocess.DEVNULL, **options) as process:
            try:
                server = Postgres(programs, port)
                eventually(lambda: server.run("pg_isready"))
                yield server
            finally:
                process.send_signal(signal.SIGINT)
