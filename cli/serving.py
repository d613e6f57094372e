"""Runs the API on its sockets."""

import asyncio
import contextlib
import errno
import socket
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass

import uvicorn
from starlette.types import ASGIApp

from adapters import ports
from adapters.data_folder import DataFolder
from adapters.files import read_record
from adapters.sandbox.bubblewrap import Sandbox
from adapters.waiting import alongside, forever
from api.service import Service
from domain.config import Config
from domain.errors import BadInput

_DEFAULT_PORT = 8080


@dataclass(frozen=True)
class Address:
    host: str
    port: int | None
    any_port: bool = False  # if no port was asked for and the usual one is taken


def listen(config: Config, sandbox: Sandbox, data: DataFolder, address: Address) -> socket.socket:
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
            return listen(config, sandbox, data, Address(address.host, 0))
        cause = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise BadInput(f"Cannot listen on {address.host}:{port}: {cause}. Choose another --port or --host.") from None


def url_of(listener: socket.socket, for_other_machines: bool = False) -> str:
    host, port = listener.getsockname()[:2]
    if host in ("0.0.0.0", "::"):
        host = socket.gethostname() if for_other_machines else "::1" if ":" in host else "127.0.0.1"
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


@contextlib.asynccontextmanager
async def serving(app: ASGIApp, service: Service, listener: socket.socket) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        timeout_graceful_shutdown=2,
        timeout_keep_alive=75,
        ws_per_message_deflate=False,
        ws_max_size=1 << 20,
    )
    async with alongside(forever(service.live.read)):
        running = asyncio.create_task((server := _Server(config)).serve([listener.dup()]))
        try:
            yield
        finally:
            service.closing.set()
            server.should_exit = True
            await running
