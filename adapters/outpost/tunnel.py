"""The host's end of the SSH connections through which outposts reach the server.

Each connection forwards a different port. An outpost hides that behind a relay whose port stays the
same.
"""

import asyncio
import contextlib
import json
import os
import shutil
import sys
import time
from dataclasses import asdict
from pathlib import Path

from adapters.concurrency import alongside, first_of
from adapters.locks import is_held, try_lock
from adapters.network.own_ports import PortMarks
from adapters.network.support import find_support
from adapters.outpost import protocol, tickets
from adapters.sandbox.detection import find_sandbox
from adapters.site import Site

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]

# The note on a site that has its relay's port. The name is fixed: a site outlives an upgrade.
PORT_NOTE = "port"

_CHUNK = 1 << 16


def attach(root: Path, port: int, sandbox: str = "none") -> None:
    """Announces this connection's port, and starts an outpost for each ticket that arrives.

    Runs for as long as the connection lasts. The announcement is a file `tunnels/TIME-PORT`, which
    is valid while this process holds its lock. `sandbox` is the config's choice for this host.
    """
    (root / "tunnels").mkdir(exist_ok=True)
    for tunnel in root.glob("tunnels/*-*"):
        if not is_held(tunnel):
            tunnel.unlink(missing_ok=True)
    draft = root / "tunnels" / str(os.getpid())
    try_lock(draft)
    draft.rename(draft.with_name(f"{time.time_ns()}-{port}"))
    tickets.restart_outposts(root)
    found = find_sandbox("none" if sandbox == "none" else "auto", (), root, None)
    support = find_support(found, shutil.which("pasta"))
    if found.program and support.open_problem:
        print(f"{protocol.SHARED_NETWORK_LINE}{support.open_problem}")
    print("ready", flush=True)
    with contextlib.closing(PortMarks({port})) as marks:
        marks.refresh()
        for line in sys.stdin:
            name, ticket = json.loads(line)
            tickets.issue(
                root, name, tickets.Ticket(**ticket | {"network_support": asdict(support)})
            )


async def relay(root: Path, site: Site) -> asyncio.Server:
    """Starts a server on the site's lasting port, which forwards calls to the newest tunnel.

    While no connection is up, a call waits for the next connection instead of failing.
    """

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer):
            while not (far := await _connect_to_newest_tunnel(root)):
                if reader.at_eof():
                    return
                await asyncio.sleep(0.2)
            await splice((reader, writer), far)

    server = await asyncio.start_server(serve, "127.0.0.1", int(site.recall(PORT_NOTE) or 0))
    # A later relay must use the same port, because running agents know it.
    site.remember(PORT_NOTE, str(server.sockets[0].getsockname()[1]))
    return server


async def splice(near: Streams, far: Streams) -> None:
    """Copies bytes both ways between two connections, until either side closes."""
    near_reader, near_writer = near
    far_reader, far_writer = far
    with contextlib.closing(far_writer):
        async with (
            alongside(_copy(near_reader, far_writer)) as outbound,
            alongside(_copy(far_reader, near_writer)) as inbound,
        ):
            await first_of(outbound, inbound)


async def _connect_to_newest_tunnel(root: Path) -> Streams | None:
    for tunnel in sorted(filter(is_held, root.glob("tunnels/*-*")), reverse=True):
        port = int(tunnel.name.partition("-")[2])
        with contextlib.suppress(OSError):
            return await asyncio.open_connection("127.0.0.1", port)
    return None


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    # Any error means that the connection is over, and asyncssh's errors are no OSError.
    with contextlib.suppress(Exception):
        while data := await reader.read(_CHUNK):
            writer.write(data)
            await writer.drain()
