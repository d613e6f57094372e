"""Keeps this server's ports marked as Shiftboss's own, so that no sandbox is led to them."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Sequence

from adapters.concurrency import alongside, forever, in_thread
from adapters.network.own_ports import PortMarks, local_addresses
from adapters.network.planning import addresses_of, is_loopback_address

_REFRESH_SECONDS = 10


@contextlib.asynccontextmanager
async def marking(addresses: Sequence[tuple[str, int]]) -> AsyncIterator[None]:
    """Marks the ports of those addresses that are on this machine, for the length of the block."""
    with contextlib.closing(PortMarks(await in_thread(_local_ports, addresses))) as marks:
        await in_thread(marks.refresh)
        async with alongside(forever(_refresh_later, marks)):
            yield


async def _refresh_later(marks: PortMarks) -> None:
    await asyncio.sleep(_REFRESH_SECONDS)
    await in_thread(marks.refresh)


def _local_ports(addresses: Sequence[tuple[str, int]]) -> set[int]:
    own = local_addresses() | {"0.0.0.0", "::"}
    return {
        port
        for host, port in addresses
        if any(is_loopback_address(address) or address in own for address in addresses_of(host))
    }
