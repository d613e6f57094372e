"""A real PostgreSQL from conda-forge, on loopback."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile

from adapters.ports import first_free
from tests.support.tools import from_conda_forge
from tests.support.waiting import eventually

_USER = {"user": "nobody"} if os.geteuid() == 0 else {}  # it refuses to run as root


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
    programs, port = from_conda_forge("postgresql", "18"), first_free(0)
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
