"""Listening sockets and loopback addresses."""

import contextlib
import ipaddress
import os
import socket
from pathlib import Path

_LISTENING = "0A"  # a socket's state in /proc/net/tcp


def listen(host: str, port: int) -> socket.socket:
    """Returns a TCP socket that listens on the address. Port 0 means any free port."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = socket.create_server((host, port), family=family, backlog=2048)
    # Connections inherit this. Without it, a response's body waits
    # 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def free_port(preferred: int) -> int:
    """Returns the preferred loopback port if it is free, or else any free port."""
    try:
        listener = listen("127.0.0.1", preferred)
    except OSError:
        listener = listen("127.0.0.1", 0)
    with listener:
        return int(listener.getsockname()[1])


def listening_ports(pid: int) -> set[int]:
    """Returns the IPv4 ports on which the process listens, as far as /proc shows them."""
    with contextlib.suppress(OSError):
        descriptors = Path(f"/proc/{pid}/fd").iterdir()
        open_files = {os.path.realpath(link).rpartition("/")[2] for link in descriptors}
        ports = set()
        for line in Path("/proc/net/tcp").read_text().splitlines()[1:]:
            columns = line.split()
            address = columns[1]
            state = columns[3]
            inode = columns[9]
            if state == _LISTENING and f"socket:[{inode}]" in open_files:
                ports.add(int(address[-4:], 16))
        return ports
    return set()


def is_loopback(host: str) -> bool:
    """Says whether the host is a loopback address or `localhost`."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
