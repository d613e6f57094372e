"""Listening sockets and loopback addresses."""

import contextlib
import ipaddress
import os
import socket
from pathlib import Path

_LISTENING = "0A"


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.create_server((host, port), family=family, backlog=2048)
    # Connections inherit this. Without it, an answer's body waits 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def first_free(preferred: int) -> int:
    try:
        listener = listen("127.0.0.1", preferred)
    except OSError:
        listener = listen("127.0.0.1", 0)
    with listener:
        return int(listener.getsockname()[1])


def listened_on_by(pid: int) -> set[int]:
    """Its IPv4 ports, as far as /proc shows them."""
    with contextlib.suppress(OSError):
        held = {
            os.path.realpath(link).rpartition("/")[2] for link in Path(f"/proc/{pid}/fd").iterdir()
        }
        sockets = (line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:])
        return {
            int(one[1][-4:], 16)
            for one in sockets
            if one[3] == _LISTENING and f"socket:[{one[9]}]" in held
        }
    return set()


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
