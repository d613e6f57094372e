"""Opens the SSH connection to a host.

The connection carries the outposts' code and tickets to the host, and all their calls back.
"""

import asyncio
import contextlib
import functools
import hashlib
import json
import shlex
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path
from typing import Any

import asyncssh

from adapters.outpost import isolated_python, protocol
from adapters.outpost.isolated_python import ROOT
from adapters.outpost.tunnel import splice
from domain.config import Host
from domain.errors import Unavailable
from domain.text import plain

# The modules that are sent to a host. They import only the standard library and each other.
_CODE = (
    "adapters/__init__",
    "adapters/concurrency",
    "adapters/disk",
    "adapters/editable_installs",
    "adapters/environment/*",
    "adapters/files",
    "adapters/harnesses/*",
    "adapters/locks",
    "adapters/logs",
    "adapters/network/*",
    "adapters/outpost/*",
    "adapters/process_*",
    "adapters/sandbox/*",
    "adapters/site",
    "adapters/supervisor/*",
    "adapters/workspace",
    "domain/__init__",
    "domain/errors",
    "domain/generated_files",
    "domain/sandbox/*",
    "domain/text",
)
# Runs the first line of standard input, which is the source of `boot`.
_BOOTSTRAP = "import json, sys; exec(json.loads(sys.stdin.readline()))"
_KEEPALIVE = {"keepalive_interval": 5, "keepalive_count_max": 3, "connect_timeout": 20}


@contextlib.asynccontextmanager
async def attached(
    host: Host, root: str, tunnel_port: int, on_shared_network: Callable[[str], None] | None = None
) -> AsyncIterator["asyncssh.SSHClientProcess[str]"]:
    """Connects, sends the outpost's code, and yields the remote process that reads tickets.

    `on_shared_network` is told the reason if the host can give its tasks no network of their own.
    Raises Unavailable, with a message that names the remedy.
    """
    user, name, port = host.address
    options: dict[str, Any] = {
        "username": user,
        "port": port,
        "client_keys": host.key,
        "known_hosts": host.known_hosts,
    }
    given = {option: value for option, value in options.items() if value is not None}
    try:
        async with asyncssh.connect(
            name, agent_forwarding=False, **given, **_KEEPALIVE
        ) as connection:
            if connection._options.known_hosts is None:  # ~/.ssh/config can turn the check off
                raise Unavailable("its host key would not be checked. Give it a `known_hosts` file")
            listener = await connection.start_server(
                lambda *_: _forwarder(tunnel_port), "127.0.0.1", 0, encoding=None
            )
            command = shlex.join([host.python, *isolated_python.OPTIONS, "-c", _BOOTSTRAP])
            process = await connection.create_process(command, errors="replace")
            start: dict[str, Any] = _code_bundle() | {"root": root, "port": listener.get_port()}
            start["sandbox"] = host.sandbox or "auto"
            boot_source = start["files"]["adapters/outpost/boot.py"]
            with contextlib.suppress(BrokenPipeError):
                process.stdin.write(f"{json.dumps(boot_source)}\n{json.dumps(start)}\n")
            problem = await asyncio.wait_for(_wait_until_ready(process), 60)
            if problem and on_shared_network:
                on_shared_network(problem)
            yield process
    except asyncssh.HostKeyNotVerifiable:
        known = host.known_hosts or "~/.ssh/known_hosts"
        raise Unavailable(
            f"its host key is unknown or has changed. Check it, and put it in {known}"
        ) from None
    except asyncssh.PermissionDenied:
        raise Unavailable(
            "it refused the login. Name a private key with no passphrase as `key`"
        ) from None
    except asyncssh.ChannelListenError:
        raise Unavailable("its sshd forwards no ports. Set AllowTcpForwarding there") from None
    except (OSError, ValueError, asyncssh.Error) as error:
        raise Unavailable(plain(str(error)) or "it does not answer") from None


async def _wait_until_ready(process: "asyncssh.SSHClientProcess[str]") -> str:
    """Waits for the host to print `ready`, and returns why it has no private networks, if so.

    Raises Unavailable with the host's last error if it ends instead.
    """
    problem = ""
    while line := await process.stdout.readline():  # a shell's start-up files can print
        if protocol.SHARED_NETWORK_LINE in line:
            problem = plain(line.partition(protocol.SHARED_NETWORK_LINE)[2].strip())
        elif line.strip().endswith("ready"):
            return problem
    errors = (await process.stderr.read()).strip().splitlines()
    raise Unavailable(plain(errors[-1]) if errors else "Python did not start there")


def _forwarder(tunnel_port: int) -> Callable[[Any, Any], Awaitable[None]]:
    """Returns a handler that joins a connection from the host to the local tunnel port."""

    async def forward(reader: Any, writer: Any) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            await splice((reader, writer), await asyncio.open_connection("127.0.0.1", tunnel_port))

    return forward


@functools.cache
def _code_bundle() -> dict[str, Any]:
    """Returns the sources to send, and a digest that names their folder on the host."""
    paths: list[Path] = sorted(path for pattern in _CODE for path in ROOT.glob(f"{pattern}.py"))
    files = {str(path.relative_to(ROOT)): path.read_bytes().decode() for path in paths}
    return {"files": files, "digest": hashlib.sha256(json.dumps(files).encode()).hexdigest()[:16]}
