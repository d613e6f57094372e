"""Runs Temporal's single-binary server as a child of `up`, and starts it again if it dies."""

import asyncio
import contextlib
import ctypes
import json
import logging
import os
import signal
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

from adapters.concurrency import alongside, forever, in_thread
from adapters.engine.binary import VERSION
from adapters.files import read_json_object, write_atomically
from adapters.locks import try_lock
from adapters.tcp_ports import free_port, listening_ports
from domain import config
from domain.errors import ShiftbossError

log = logging.getLogger("shiftboss")

_PRAGMAS = ("journal_mode=WAL", "synchronous=FULL")
_SETTINGS = (
    # Without these three, every hop through the engine waits for a 50 ms tick.
    "history.transferProcessorMaxPollRPS=2000",
    "matching.numTaskqueueReadPartitions=1",
    "matching.numTaskqueueWritePartitions=1",
    "system.enableActivityEagerExecution=true",
    "frontend.enableServerVersionCheck=false",
)
# With Go's usual GOGC=100, the engine uses a tenth more memory to save a thirtieth of its time.
ENVIRONMENT = {"TEMPORAL_VERSION_CHECK_DISABLED": "1", "GOGC": "50"}
_START_SECONDS = 60
_PR_SET_PDEATHSIG = 1


def command(binary: Path, database: Path, port: int, ui_port: int, namespace: str) -> list[str]:
    """Returns the command line that runs Temporal's server on loopback, with a SQLite file."""
    return [
        *(str(binary), "server", "start-dev", "--db-filename", str(database), "--ip", "127.0.0.1"),
        *("--port", str(port), "--ui-port", str(ui_port), "--namespace", namespace),
        *("--log-level", "error", "--disable-config-file", "--disable-config-env"),
        *(f"--sqlite-pragma={pragma}" for pragma in _PRAGMAS),
        *(f"--dynamic-config-value={setting}" for setting in _SETTINGS),
    ]


class EmbeddedEngine:
    """A Temporal server that this process owns. Enter `started` first, and then `running`."""

    def __init__(self, binary: Path, folder: Path, namespace: str) -> None:
        self._binary = binary
        self._folder = folder
        self._namespace = namespace
        self._process: subprocess.Popen[bytes] | None = None
        self._log = folder / "engine.log"
        self._ready = folder / f"ready-{VERSION}"  # exists once the database has its schema
        self._lock = 0
        self.port = 0
        self.ui_port = 0

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    @property
    def ui(self) -> str:
        return f"http://127.0.0.1:{self.ui_port}"

    @contextlib.contextmanager
    def started(self) -> Iterator[None]:
        """Starts the engine's process, and stops it when the block ends.

        This does not wait for the engine to be up, so the caller can load the rest of the server
        meanwhile.
        """
        self._folder.mkdir(exist_ok=True)
        self._take_over()
        last = read_json_object(self._folder / "process.json")
        try:
            self.port = free_port(last.get("port", 7233))
            self.ui_port = free_port(last.get("ui_port", 8233))
            self._spawn()
            yield
        finally:
            self._stop()
            os.close(self._lock)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Waits until the engine is up, and restarts it whenever it dies during the block."""
        for tries_left in (2, 1, 0):
            if await self._comes_up():
                break
            if not tries_left:
                raise self._failure()
            # Another program may have taken one of the ports first.
            self.port = free_port(0)
            self.ui_port = free_port(0)
            self._spawn()
        async with alongside(forever(self._keep_alive)):
            yield

    def _take_over(self) -> None:
        """Takes the lock on the engine's folder, first killing any engine that holds it.

        The engine inherits this lock. So if the lock is held, the engine of a killed server still
        has the database open.
        """
        while (lock := try_lock(self._folder / "lock")) is None:
            with contextlib.suppress(ProcessLookupError, KeyError):
                os.kill(read_json_object(self._folder / "process.json")["pid"], signal.SIGKILL)
            time.sleep(0.1)
        self._lock = lock

    def _spawn(self) -> None:
        database = self._folder / f"temporal-{VERSION}.db"
        # An engine that was killed while it created its schema has left a ruined database.
        if not (self._ready.exists() and database.exists()):
            for path in (self._ready, *self._folder.glob(f"{database.name}*")):
                path.unlink(missing_ok=True)
        with self._log.open("wb") as output:
            self._process = subprocess.Popen(
                command(self._binary, database, self.port, self.ui_port, self._namespace),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=ENVIRONMENT | {"HOME": str(self._folder)},
                pass_fds=(self._lock,),
                start_new_session=True,
                preexec_fn=_die_with_parent,
            )
        record = {"pid": self._process.pid, "port": self.port, "ui_port": self.ui_port}
        write_atomically(self._folder / "process.json", json.dumps(record))

    async def _comes_up(self) -> bool:
        """Waits for the engine to serve. If it does not, stops it and returns False."""
        deadline = time.monotonic() + _START_SECONDS
        while self._process and self._process.poll() is None and time.monotonic() < deadline:
            if b"Temporal UI:" in self._log.read_bytes():
                self._ready.touch()
                return True
            if self._ready.exists() and await self._serves(self._process.pid):
                return True
            await asyncio.sleep(0.02)
        await in_thread(self._stop)
        return False

    async def _serves(self, pid: int) -> bool:
        """Says whether the engine with this pid answers on its ports.

        The engine answers a second before it prints its banner, which waits for a checksum of the
        whole binary. The pid is checked because another engine may have won a race for the port.
        """
        # The client is slow to import, so that waits until the engine has been started.
        from adapters.engine.client import Engine

        if not {self.port, self.ui_port} <= listening_ports(pid):
            return False
        engine = await Engine.connect(
            config.Engine(address=self.address, namespace=self._namespace)
        )
        return await engine.healthy()

    def _failure(self) -> ShiftbossError:
        lines = self._log.read_text(errors="replace").strip().splitlines()
        last_line = lines[-1] if lines else "it printed nothing"
        return ShiftbossError(
            f"The engine did not start: {last_line}. If its files are damaged, "
            f"delete {self._folder}: tasks go on from the store, and only their history is lost."
        )

    async def _keep_alive(self) -> None:
        while True:
            await asyncio.sleep(0.5)
            if self._process and self._process.poll() is not None:
                log.warning(
                    "The engine ended with status %s. Starting it again.", self._process.returncode
                )
                self._spawn()
                await self._comes_up()  # which marks a new database as ready

    def _stop(self) -> None:
        if self._process:
            self._process.terminate()
            try:
                self._process.wait(3)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()


_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def _die_with_parent() -> None:
    """Asks Linux to kill this process when its parent dies."""
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0)
