"""A real PostgreSQL from conda-forge, on loopback."""

import contextlib
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psutil

from tests.support.ports import own_port
from tests.support.tools import from_conda_forge
from tests.support.waiting import eventually, is_alive

_USER = {"user": "nobody"} if os.geteuid() == 0 else {}  # it refuses to run as root


class Postgres:
    def __init__(self, folder):
        self._programs, self._folder = from_conda_forge("postgresql", "18"), folder
        self._port, self._made, self.process = own_port(), 0, None
        self._options = {"cwd": folder, "env": {}, "stdout": subprocess.DEVNULL, **_USER}
        initdb = [
            self._programs / "initdb",
            "-D",
            folder,
            "-U",
            "postgres",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--no-sync",
        ]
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
        ]
        with (log := Path(self._folder, "log")).open("wb") as output:
            self.process = psutil.Popen([*argv, "-k", "", "-F"], stderr=output, **self._options)
        with contextlib.suppress(AssertionError):  # its log says more
            eventually(lambda: self.process.poll() is not None or self.run("pg_isready"))
        assert self.run("pg_isready"), log.read_text()

    def stop(self):
        if self.process and self.process.poll() is None:
            self.process.send_signal(signal.SIGINT)
            self.process.wait()

    def kill(self):
        self.process.suspend()
        family = [self.process, *self.process.children()]
        for process in family:
            with contextlib.suppress(psutil.Error):
                process.kill()
        self.process.wait()
        eventually(lambda: not any(map(is_alive, family)))

    def run(self, program, *arguments):
        argv = [
            self._programs / program,
            "-h",
            "127.0.0.1",
            "-p",
            str(self._port),
            "-U",
            "postgres",
            *arguments,
        ]
        return subprocess.run(argv, capture_output=True).returncode == 0

    def offer_tls(self, certificate):
        """Restarts with a certificate from trustme.

        The user `hosted` then needs TLS and a password.
        """
        assert self.run("psql", "-c", "CREATE ROLE hosted LOGIN SUPERUSER PASSWORD 'p#ss/word?'")
        self.stop()
        pem = Path(self._folder, "server.pem")
        certificate.private_key_and_cert_chain_pem.write_to_path(pem)
        pem.chmod(0o600)
        if _USER:
            shutil.chown(pem, "nobody")
        settings = f"ssl = on\nssl_cert_file = '{pem}'\nssl_key_file = '{pem}'\n"
        Path(self._folder, "postgresql.auto.conf").write_text(settings)
        rules = "hostssl all hosted all scram-sha-256\nhost all postgres all trust\n"
        Path(self._folder, "pg_hba.conf").write_text(rules)
        self.start()

    def new_database(self):
        self._made += 1
        assert self.run("createdb", f"test{self._made}")
        return f"postgresql://postgres@127.0.0.1:{self._port}/test{self._made}?sslmode=disable"


@contextlib.contextmanager
def running_postgres():
    with tempfile.TemporaryDirectory() as folder:
        if _USER:
            shutil.chown(folder, "nobody")
        server = Postgres(folder)
        try:
            server.start()
            yield server
        finally:
            server.stop()
