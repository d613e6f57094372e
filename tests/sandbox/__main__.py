"""Runs this tier on a small internet of its own, from which nothing real can be reached.

Usage: python -m tests.sandbox [pytest's arguments].

The namespace has a few addresses, and a name server on loopback, as with systemd-resolved. It has
no cgroups, so that limits are held by the supervisor's watch.
"""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from tests.sandbox.world import ADDRESSES, MACHINE, OUTSIDE
from tests.support.offline import leave_the_network
from tests.support.stack import engine_binary
from tests.support.tools import from_conda_forge, with_sandbox

NAME_SERVER = "127.0.0.53"
_NEW_MOUNTS, _BIND, _PRIVATE_BELOW = 0x20000, 0x1000, 0x44000
_SET_ADDRESS = 0x8916


def mount(source, target, kind=None, flags=0):
    arguments = [text and os.fsencode(text) for text in (source, target, kind)]
    libc = ctypes.CDLL(None, use_errno=True)
    assert libc.mount(*arguments, flags, None) == 0, os.strerror(ctypes.get_errno())


def answer_names(queries):
    while True:
        query, client = queries.recvfrom(512)
        end = query.index(b"\0", 12)
        labels, position = [], 12
        while position < end:
            labels.append(query[position + 1 : position + 1 + query[position]].decode())
            position += 1 + query[position]
        address, record = ADDRESSES.get(".".join(labels)), b""
        if address and query[end + 2] == 1:
            record = struct.pack("!3HIH", 0xC00C, 1, 1, 0, 4) + socket.inet_aton(address)
        header = struct.pack("!5H", 0x8580 if address else 0x8583, 1, bool(record), 0, 0)
        queries.sendto(query[:2] + header + query[12 : end + 5] + record, client)


def build_the_world(folder):
    leave_the_network(also=_NEW_MOUNTS)
    mount(None, "/", flags=_PRIVATE_BELOW)
    mount("none", "/sys/fs/cgroup", "tmpfs")
    (folder / "resolv.conf").write_text(f"nameserver {NAME_SERVER}\n")
    mount(folder / "resolv.conf", "/etc/resolv.conf", flags=_BIND)
    Path("/proc/sys/net/ipv4/ip_unprivileged_port_start").write_text("0")
    with socket.socket() as control:
        for number, address in enumerate((MACHINE, OUTSIDE)):
            alias = f"lo:{number}".encode()
            request = struct.pack("16sH2x4s16x", alias, socket.AF_INET, socket.inet_aton(address))
            fcntl.ioctl(control, _SET_ADDRESS, request)
    queries = socket.socket(type=socket.SOCK_DGRAM)
    queries.bind((NAME_SERVER, 53))
    threading.Thread(target=answer_names, args=[queries], daemon=True).start()


if __name__ == "__main__":
    engine_binary(), with_sandbox(), from_conda_forge("openssh", "10.5p1")
    from_conda_forge("postgresql", "18")
    with tempfile.TemporaryDirectory() as folder:
        build_the_world(Path(folder))
        sys.exit(subprocess.call([sys.executable, "-m", "pytest", *sys.argv[1:]]))
