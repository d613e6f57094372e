"""Where a server listens, and on what terms it may leave loopback."""

import errno
import socket
from dataclasses import dataclass

from adapters import ports
from adapters.data_folder import DataFolder
from adapters.files import read_record
from adapters.sandbox.bubblewrap import Sandbox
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
            raise BadInput(
                f"Listening on {address.host} needs a key. Set `orchestrator.api_key`, or use 127.0.0.1."
            )
        if not sandbox.program and config.orchestrator.sandbox != "none":
            raise BadInput(
                f"There is no sandbox ({sandbox.why_none}), so agents from {address.host} would act as this user. "
                'To accept that, set `sandbox = "none"` under [orchestrator].'
            )
    port = (
        read_record(data.last_start_file).get("port", _DEFAULT_PORT)
        if address.port is None
        else address.port
    )
    try:
        return ports.listen(address.host, port)
    except OSError as error:
        if address.port is None and address.any_port:
            return listen(config, sandbox, data, Address(address.host, 0))
        cause = "the port is in use" if error.errno == errno.EADDRINUSE else error.strerror
        raise BadInput(
            f"Cannot listen on {address.host}:{port}: {cause}. Choose another --port or --host."
        ) from None


def url_of(listener: socket.socket, for_other_machines: bool = False) -> str:
    host, port = listener.getsockname()[:2]
    if host in ("0.0.0.0", "::"):
        host = socket.gethostname() if for_other_machines else "::1" if ":" in host else "127.0.0.1"
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
