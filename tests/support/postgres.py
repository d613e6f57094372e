"""A real PostgreSQL from conda-forge, on loopback."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile

import psutil

from adapters.ports import first_free
from tests.support.tools import from_conda_forge
from tests.support.waiting import eventually, is_alive

_USER = {"user": "nobody"} if os.geteuid() == 0 else {}  # it refuses to run as root


class Postgres:
    def __init__(self, folder):
        self._programs, self._port, self._folder, self._made = (
            from_conda_forge("postgresql", "18"),
            first_free(0),
            folder,
            0,
        )
        self._options = {"cwd": folder, "env": {}, "stdout": subprocess.DEVNULL, **_USER}
        initdb = [self._programs / "initdb", "-D", folder, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-sync"]
        subprocess.run(initdb, check=True, **self._options)

    def start(self):
        argv = [
            self._programs / "postgres",
            "-D",
            self._folder,
            "-h",
            "127.0.0.1",
            "-p",
            str(self._port),
            "-k",
            "",
            "-F",
        ]
        self.process = psutil.Popen(argv, stderr=subprocess.DEVNULL, **self._options)
        eventually(lambda: self.run("pg_isready"))

    def kill(self):
        self.process.suspend()
        family = [self.process, *self.process.children()]
        for process in family:
            with contextlib.suppress(psutil.Error):
                process.kill()
        self.process.wait()
        eventually(lambda: not any(map(is_alive, family)))

    def run(self, program, *arguments):
        argv = [self._programs / program, "-h", "127.0.0.1", "-p", str(self._port), "-U", "postgres", *arguments]
        return subprocess.run(argv, capture_output=True).returncode == 0

    def new_database(self):
        self._made += 1
        assert self.run("createdb", f"test{self._made}")
        return f"postgresql://postgres@127.0.0.1:{self._port}/test{self._made}?sslmode=disable"


@contextlib.contextmanager
def running_postgres():
    with tempfile.TemporaryDirectory() as folder:
        if _USER:
            shutil.chown(folder, "nobody")
        (server := Postgres(folder)).start()
        try:
            yield server
        finally:
            server.process.send_signal(signal.SIGINT)
            server.process.wait()
