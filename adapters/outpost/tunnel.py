"""The host's end of SSH connections. Each has a port of its own, and an outpost hides that behind one that stays."""

import asyncio
import contextlib
import json
import os
import sys
import time
from pathlib import Path

from adapters.concurrency import alongside, first_of
from adapters.locks import is_held, try_lock
from adapters.outpost import tickets
from adapters.workspace import Site

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]

_CHUNK = 1 << 16


def attach(root: Path, port: int) -> None:
    """Runs for as long as one connection lasts: offers its port, and starts an outpost for each ticket that comes."""
    (root / "tunnels").mkdir(exist_ok=True)
    for stale in root.glob("tunnels/*-*"):
        if not is_held(stale):
            stale.unlink(missing_ok=True)
    draft = root / "tunnels" / str(os.getpid())
    try_lock(draft)
    draft.rename(draft.with_name(f"{time.time_ns()}-{port}"))
    tickets.revive(root)
    print("ready", flush=True)
    for line in sys.stdin:
        name, ticket = json.loads(line)
        tickets.issue(root, name, tickets.Ticket(**ticket))


async def relay(root: Path, site: Site) -> asyncio.Server:
    """While no connection is up, a call waits for the next one instead of failing."""

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer):
            while not (far := await _newest(root)):
                if reader.at_eof():
                    return
                await asyncio.sleep(0.2)
            await splice((reader, writer), far)

    server = await asyncio.start_server(serve, "127.0.0.1", int(site.recall("port") or 0))
    site.remember("port", str(server.sockets[0].getsockname()[1]))  # running agents know it
    return server


async def splice(near: Streams, far: Streams) -> None:
    """Copies both ways, until either side has had enough."""
    with contextlib.closing(far[1]):
        async with (
            alongside(_copy(near[0], far[1])) as there,
            alongside(_copy(far[0], near[1])) as back,
        ):
            await first_of(there, back)


async def _newest(root: Path) -> Streams | None:
    for offer in sorted(filter(is_held, root.glob("tunnels/*-*")), reverse=True):
        with contextlib.suppress(OSError):
            return await asyncio.open_connection("127.0.0.1", int(offer.name.partition("-")[2]))
    return None


async def _copy(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with contextlib.suppress(OSError):
        while data := await reader.read(_CHUNK):
            writer.write(data)
            await writer.drain()
