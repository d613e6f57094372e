"""Closes single ports of single addresses to a sandbox, with routing rules in its namespace.

It speaks netlink itself, since `ip` is often not installed.
"""

import errno
import os
import socket
import struct
from collections.abc import Sequence

from adapters.network.plan import INTERFACE

# From linux/rtnetlink.h and linux/fib_rules.h.
_RTM_NEWROUTE = 24
_RTM_NEWRULE = 32
_REQUEST_ACK_CREATE = 0x001 | 0x004 | 0x400
_RTPROT_BOOT = 3
_RT_SCOPE_HOST = 254
_RTN_LOCAL = 2
_RTA_OIF = 4
_FR_ACT_TO_TABLE = 1
_FR_ACT_PROHIBIT = 8
_FRA_DST = 1
_FRA_OIFNAME = 17
_FRA_DPORT_RANGE = 24

_DEAD_END_TABLE = 100


def close_off(closed: Sequence[tuple[str, int]]) -> None:
    """Makes each of these addresses and ports unreachable from the current namespace.

    For an IPv4 socket that is bound to a device, Linux sends the packet even if a rule prohibits
    that. So those packets get a route after all, which leads back into the sandbox.
    """
    if any(":" not in address for address, _ in closed):
        _add_dead_end_route()
    for address, port in closed:
        _add_rule(address, port, _FR_ACT_PROHIBIT)
        if ":" not in address:  # a later rule is tried first
            on_device = _attribute(_FRA_OIFNAME, f"{INTERFACE}\0".encode())
            _add_rule(address, port, _FR_ACT_TO_TABLE, _DEAD_END_TABLE, on_device)


def _add_dead_end_route() -> None:
    """Does `ip route add local default dev INTERFACE table DEAD_END`."""
    kind = (_DEAD_END_TABLE, _RTPROT_BOOT, _RT_SCOPE_HOST, _RTN_LOCAL)
    route = struct.pack("8BI", socket.AF_INET, 0, 0, 0, *kind, 0)
    device = struct.pack("I", socket.if_nametoindex(INTERFACE))
    _request(_RTM_NEWROUTE, route + _attribute(_RTA_OIF, device))


def _add_rule(address: str, port: int, action: int, table: int = 0, more: bytes = b"") -> None:
    """Does `ip rule add to ADDRESS dport PORT`, with an action and any more attributes."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    packed = socket.inet_pton(family, address)
    rule = struct.pack("8BI", family, 8 * len(packed), 0, 0, table, 0, 0, action, 0)
    ports = _attribute(_FRA_DPORT_RANGE, struct.pack("HH", port, port))
    _request(_RTM_NEWRULE, rule + _attribute(_FRA_DST, packed) + ports + more)


def _attribute(kind: int, value: bytes) -> bytes:
    padding = b"\0" * (-len(value) % 4)
    return struct.pack("HH", 4 + len(value), kind) + value + padding


def _request(kind: int, body: bytes) -> None:
    header = struct.pack("IHHII", 16 + len(body), kind, _REQUEST_ACK_CREATE, 1, 0)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as kernel:
        kernel.send(header + body)
        error = -struct.unpack_from("i", kernel.recv(4096), len(header))[0]
    if error not in (0, errno.EAFNOSUPPORT):  # a kernel without IPv6 needs no rule for it
        raise OSError(error, f"a routing rule: {os.strerror(error)}")
