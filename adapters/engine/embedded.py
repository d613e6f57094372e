"""Runs Temporal's single-binary server as a child of `up`, and starts it again if it dies."""

import asyncio
import contextlib
import ctypes
import logging
import os
import signal
import subprocess
import sys
from collections.abc import AsyncIterator
from pathlib import Path

from adapters.engine.binary import VERSION
from adapters.engine.client import Engine
from adapters.files import read_record, write_whole
from adapters.locks import try_lock
from adapters.ports import first_free
from adapters.waiting import alongside, forever, in_thread
from domain import config
from domain.errors import ShiftbossError

log = logging.getLogger("shiftboss")

_PRAGMAS = ("journal_mode=WAL", "synchronous=FULL")
_SETTINGS = (
    # Without these three, every hop waits out a step of 50 ms.
    "history.transferProcessorMaxPollRPS=2000",
    "matching.numTaskqueueReadPartitions=1",
    "matching.numTaskqueueWritePartitions=1",
    "system.enableActivityEagerExecution=true",
    "frontend.enableServerVersionCheck=false",
)
ENVIRONMENT = {"TEMPORAL_VERSION_CHECK_DISABLED": "1"}
_START_SECONDS = 60


def command(binary: Path, database: Path, port: int, ui_port: int, namespace: str) -> list[str]:
    return [
        *(str(binary), "server", "start-dev", "--db-filename", str(database), "--ip", "127.0.0.1"),
        *("--port", str(port), "--ui-port", str(ui_port), "--namespace", namespace),
        *("--log-level", "error", "--disable-config-file", "--disable-config-env"),
        *(f"--sqlite-pragma={pragma}" for pragma in _PRAGMAS),
        *(f"--dynamic-config-value={setting}" for setting in _SETTINGS),
    ]


class EmbeddedEngine:
    def __init__(self, binary: Path, folder: Path, namespace: str) -> None:
        self._binary, self._folder, self._namespace = binary, folder, namespace
        self._process: subprocess.Popen[bytes] | None = None
        self.port = self.ui_port = 0

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.port}"

    @property
    def ui(self) -> str:
        return f"http://127.0.0.1:{self.ui_port}"

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._folder.mkdir(exist_ok=True)
        lock = await self._take_over()
        try:
            await self._first_start(lock)
            async with alongside(forever(self._keep_alive, lock)):
                yield
        finally:
            await in_thread(self._stop)
            os.close(lock)

    async def _take_over(self) -> int:
        """The engine inherits this lock. If it is held, a killed server's engine still has the database."""
        while (lock := try_lock(self._folder / "lock")) is None:
            with contextlib.suppress(ProcessLookupError, KeyError):
                os.kill(read_record(self._folder / "process.json")["pid"], signal.SIGKILL)
            await asyncio.sleep(0.1)
        return lock

    async def _first_start(self, lock: int) -> None:
        last = read_record(self._folder / "process.json")
        wanted = [(last.get("port", 7233), last.get("ui_port", 8233)), (0, 0), (0, 0)]
        for port, ui_port in wanted:  # another program can take a port between our look and the engine's
            self.port, self.ui_port = first_free(port), first_free(ui_port)
            if await self._start(lock):
                return
        lines = (self._folder / "engine.log").read_text(errors="replace").strip().splitlines()
        raise ShiftbossError(
            f"The engine did not start: {lines[-1] if lines else 'it printed nothing'}. If its files are damaged, "
            f"delete {self._folder}: tasks go on from the store, and only their history is lost."
        )

    async def _start(self, lock: int) -> bool:
        database, ready = self._folder / f"temporal-{VERSION}.db", self._folder / f"ready-{VERSION}"
        if not (ready.exists() and database.exists()):  # a kill while it creates its schema ruins the file
            for path in (ready, *self._folder.glob(f"{database.name}*")):
                path.unlink(missing_ok=True)
        with (self._folder / "engine.log").open("wb") as output:
            self._process = process = subprocess.Popen(
                command(self._binary, database, self.port, self.ui_port, self._namespace),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=ENVIRONMENT | {"HOME": str(self._folder)},
                pass_fds=(lock,),
                start_new_session=True,
                preexec_fn=_die_with_parent,
            )
        record = f'{{"pid": {process.pid}, "port": {self.port}, "ui_port": {self.ui_port}}}'
        write_whole(self._folder / "process.json", record)
        if await self._comes_up(process):
            ready.touch()
            return True
        await in_thread(self._stop)
        return False

    async def _comes_up(self, process: "subprocess.Popen[bytes]") -> bool:
        deadline = asyncio.get_running_loop().time() + _START_SECONDS
        while process.poll() is None and asyncio.get_running_loop().time() < deadline:
            # Its banner shows that the server on the port is ours, and not one that won a race for it.
            announced = b"Temporal UI:" in (self._folder / "engine.log").read_bytes()
            if (
                announced
                and await (
                    await Engine.connect(config.Engine(address=self.address, namespace=self._namespace))
                ).healthy()
            ):
                return process.poll() is None
            await asyncio.sleep(0.03)
        return False

    async def _keep_alive(self, lock: int) -> None:
        while True:
            await asyncio.sleep(0.5)
            if self._process and self._process.poll() is not None:
                log.warning("The engine ended with status %s. Starting it again.", self._process.returncode)
                await self._start(lock)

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
    if _prctl:
        _prctl(1, signal.SIGKILL, 0, 0, 0)
