"""Runs pytest where nothing but loopback exists.

A third-party agent can then reach only the test's servers.

Usage: python -m tests.support.offline TIER [pytest's arguments].
TIER's `install` module runs first, online.
"""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
import sys
from pathlib import Path

_NEW_NETWORK, _NEW_USER = 0x40000000, 0x10000000
_SET_FLAGS, _UP = 0x8914, 0x1


def is_offline():
    return [name for _, name in socket.if_nameindex() if _is_up(name)] == ["lo"]


def _is_up(name):
    with socket.socket() as probe:
        return (
            struct.unpack(
                "16sH22x", fcntl.ioctl(probe, _SET_FLAGS - 1, struct.pack("40s", name.encode()))
            )[1]
            & _UP
        )


def unshare(kinds):
    user, group = os.geteuid(), os.getegid()
    if ctypes.CDLL(None, use_errno=True).unshare(kinds | (_NEW_USER if user else 0)):
        sys.exit(
            f"These tests need a namespace, which was refused: {os.strerror(ctypes.get_errno())}."
        )
    if user:
        for name, text in (
            ("setgroups", "deny"),
            ("uid_map", f"{user} {user} 1"),
            ("gid_map", f"{group} {group} 1"),
        ):
            Path("/proc/self", name).write_text(text)


def leave_the_network(also=0):
    unshare(_NEW_NETWORK | also)
    with socket.socket() as control:
        fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))


if __name__ == "__main__":
    tier, *arguments = sys.argv[1:]
    subprocess.run([sys.executable, "-m", f"{'.'.join(Path(tier).parts[:2])}.install"], check=True)
    leave_the_network()
    os.execv(sys.executable, [sys.executable, "-m", "pytest", tier, *arguments])
