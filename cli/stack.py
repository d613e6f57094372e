"""Assembles a server process from the engine, the API and the worker, and runs it until it is told to stop."""

import asyncio
import contextlib
import errno
import gc
import json
import logging
import os
import signal
import socket
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import uvicorn

from adapters import ports, settings
from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder
from adapters.engine.binary import find_or_fetch
from adapters.engine.embedded import EmbeddedEngine
from adapters.files import read_record, write_whole
from adapters.git.program import check_version
from adapters.locks import try_lock
from adapters.resources import Resources, open_resources
from adapters.sandbox.bubblewrap import Sandbox
from adapters.waiting import alongside, forever
from api.app import build
from api.service import Service
from cli.server import say_what_goes_on
from cli.terminal import say
from domain.config import Config
from domain.errors import BadInput, Refusal
from worker import working

_DEFAULT_PORT = 8080
_DEFAULT_ENGINE = "127.0.0.1:7233"


@dataclass(frozen=True)
class Address:
    host: str
    port: int | None
    any_port: bool = False  # if no port was asked for and the usual one is taken


def up(file: ConfigFile, data: DataFolder, address: Address) -> None:
    config, sandbox = _load(file, data)
    with _listen(config, sandbox, data, address) as listener:
        binary = None if config.engine.address else find_or_fetch(config.engine.binary)

        async def start(stack: contextlib.AsyncExitStack) -> None:
            if not _take_over(data):
                raise Refusal(f"A server is already running on {data.root}. `shiftboss down` stops it.")
            engine, ui = config.engine.address or "", None
            if binary:
                embedded = EmbeddedEngine(binary, data.engine, config.engine.namespace)
                await stack.enter_async_context(embedded.running())
                engine, ui = embedded.address, embedded.ui
            resources = await stack.enter_async_context(
                open_resources(config, data, engine, sandbox, settings.follow(file, config))
            )
            await stack.enter_async_context(_serving(resources, listener))
            await stack.enter_async_context(working(resources))
            stack.enter_context(_published(file, data, listener, engine, ui))
            _greet(resources, listener, ui)

        _run(data, start)
    say_what_goes_on(data)


def serve(file: ConfigFile, data: DataFolder, address: Address) -> None:
    config, sandbox = _load(file, data)
    with _listen(config, sandbox, data, address) as listener:

        async def start(stack: contextlib.AsyncExitStack) -> None:
            engine = _engine_elsewhere(config, data)
            resources = await stack.enter_async_context(
                open_resources(config, data, engine, sandbox, settings.follow(file, config))
            )
            await stack.enter_async_context(_serving(resources, listener))
            if _take_over(data):  # clients find the first server on a data folder
                stack.enter_context(_published(file, data, listener, engine, None))
            _greet(resources, listener, None)

        _run(data, start)


def work(file: ConfigFile, data: DataFolder) -> None:
    config, sandbox = _load(file, data)

    async def start(stack: contextlib.AsyncExitStack) -> None:
        resources = await stack.enter_async_context(
            open_resources(config, data, _engine_elsewhere(config, data), sandbox, settings.follow(file, config))
        )
        await stack.enter_async_context(working(resources))
        say(f"The worker is ready. Data: {data.root}")

    _run(data, start)
    say_what_goes_on(data)


def _load(file: ConfigFile, data: DataFolder) -> tuple[Config, Sandbox]:
    check_version()
    config = settings.load(file)
    return config, Sandbox.find(config.orchestrator.sandbox, config.orchestrator.sandbox_paths, data.root, file.path)


def _run(data: DataFolder, start: Callable[[contextlib.AsyncExitStack], Coroutine[Any, Any, None]]) -> None:
    async def main() -> None:
        loop, stop = asyncio.get_running_loop(), asyncio.Event()
        loop.set_default_executor(ThreadPoolExecutor(512))  # each running git command has a thread waiting on it
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                loop.add_signal_handler(number, stop.set)
        async with contextlib.AsyncExitStack() as stack:
            await start(stack)
            gc.freeze()  # the modules' objects never die, and scanning them would cost every collection
            await stop.wait()

    data.create()
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.WARNING)
    logging.getLogger("temporalio.activity").addFilter(_without_traceback)
    asyncio.run(main())


def _without_traceback(record: logging.LogRecord) -> bool:
    """An activity that fails is tried again, and a lasting fault is reported where it is given up."""
    if record.exc_info:
        record.msg, record.args, record.exc_info = (
            "An activity will be tried again: %s",
            (record.exc_info[1],),
            None,
        )
    return True


def _listen(config: Config, sandbox: Sandbox, data: DataFolder, address: Address) -> socket.socket:
    if not ports.is_loopback(address.host):
        if not config.orchestrator.api_key:
            raise BadInput(f"Listening on {address.host} needs a key. Set `orchestrator.api_key`, or use 127.0.0.1.")
        if not sandbox.program and config.orchestrator.sandbox != "none":
            raise BadInput(
                f"There is no sandbox ({sandbox.why_none}), so agents from {address.host} would act as this user. "
                'To accept that, set `sandbox = "none"` under [orchestrator].'
            )
    port = read_record(data.last_start_file).get("port", _DEFAULT_PORT) if address.port is None else address.port
    try:
        return ports.listen(address.host, port)
    except OSError as error:
        if address.port is None and address.any_port:
            return _listen(config, sandbox, data, Address(address.host, 0))
        cause = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise BadInput(f"Cannot listen on {address.host}:{port}: {cause}. Choose another --port or --host.") from None


def _take_over(data: DataFolder) -> bool:
    """The lock is held until the process is gone, so that `down` returns only when nothing is left."""
    for _ in range(10):  # a client that looks at the lock holds it for an instant
        if try_lock(data.server_lock) is not None:
            data.server_file.unlink(missing_ok=True)
            return True
        time.sleep(0.02)
    return False


@contextlib.contextmanager
def _published(
    file: ConfigFile, data: DataFolder, listener: socket.socket, engine: str, ui: str | None
) -> Iterator[None]:
    last = {
        "port": listener.getsockname()[1],
        "config": file.path and str(file.path),
        "config_digest": file.digest,
    }
    write_whole(data.last_start_file, json.dumps(last))
    server = {"url": _url(listener), "engine": engine, "engine_ui": ui, "pid": os.getpid()}
    write_whole(data.server_file, json.dumps(server))
    try:
        yield
    finally:
        data.server_file.unlink(missing_ok=True)


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


@contextlib.asynccontextmanager
async def _serving(resources: Resources, listener: socket.socket) -> AsyncIterator[None]:
    service = Service(resources)
    options: dict[str, Any] = {
        "log_config": None,
        "access_log": False,
        "timeout_graceful_shutdown": 2,
        "timeout_keep_alive": 75,
        "ws_per_message_deflate": False,
        "ws_max_size": 1 << 20,
    }
    async with contextlib.AsyncExitStack() as stack:
        tunnel = stack.enter_context(ports.listen("127.0.0.1", 0)) if resources.config.hosts else None
        server = _Server(uvicorn.Config(build(service, tunnel.getsockname()[1] if tunnel else None), **options))
        await stack.enter_async_context(resources.store.presence.announced("api", _url(listener)))
        if tunnel:
            await stack.enter_async_context(resources.store.presence.announced("tunnel", _url(tunnel)))
        await stack.enter_async_context(alongside(forever(service.live.read)))
        serving = asyncio.create_task(server.serve([one.dup() for one in (listener, tunnel) if one]))
        try:
            yield
        finally:
            service.closing.set()
            server.should_exit = True
            await serving


def _engine_elsewhere(config: Config, data: DataFolder) -> str:
    return config.engine.address or data.running_server().get("engine") or _DEFAULT_ENGINE


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _greet(resources: Resources, listener: socket.socket, ui: str | None) -> None:
    say(f"Shiftboss is ready at {_url(listener)}, with its dashboard", "green")
    say(f"Data: {resources.data.root}" + (f"\nTemporal UI: {ui}" if ui else ""))
    for notice in settings.notices(resources.config, resources.sandbox):
        say(notice, "yellow")
