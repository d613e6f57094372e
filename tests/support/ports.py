"""Ports for the servers that tests start, kill and start again."""

import contextlib
import random
import socket

from adapters.tcp_ports import listen

# These are below the ports that a kernel gives by default to whoever asks for any port.
_UNASSIGNED = range(20_000, 32_000)


def own_port():
    """Stays free for as long as this process lives.

    Its claim, which other test processes see, is the UDP port.
    """
    for port in random.SystemRandom().sample(_UNASSIGNED, 100):
        with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as claim:
            claim.bind(("127.0.0.1", port))
            listen("127.0.0.1", port).close()
            claim.detach()
            return port
    raise AssertionError(f"no port is free in {_UNASSIGNED}")
