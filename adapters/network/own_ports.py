"""Tells Shiftboss's own ports on this machine from those of the machine's other services.

Each server marks its ports by binding an abstract Unix socket that is named after each. Every user
can list those, so a mark also holds for a fleet member or an SSH host on the same machine.
"""

import contextlib
import glob
import ipaddress
import os
import re
import socket
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from adapters.files import read_regular_file

_LISTENING = "0A"  # a socket's state in /proc/net/tcp
_MARK = re.compile(r"@shiftboss/\d+/port/(\d+)$", re.MULTILINE)
_TASK_VARIABLE = b"\0SHIFTBOSS_TASK_ID="

# The processes that hold each listening socket, by inode. Finding them means reading all of /proc.
_holders: dict[int, frozenset[int]] = {}


class Listener(NamedTuple):
    """A TCP socket that listens on this machine."""

    address: ipaddress.IPv4Address | ipaddress.IPv6Address
    port: int
    inode: int


class PortMarks:
    """This process's marks, which last until it is closed or ends."""

    def __init__(self, ports: set[int]) -> None:
        self._ports = ports
        self._marks: dict[int, socket.socket] = {}
        self._own: set[Listener] = set()  # those on the given ports, at the last refresh
        self._owners: set[int] = set()  # the pids that hold those
        self._seen: set[Listener] | None = None  # all listeners, at the last refresh

    def refresh(self) -> None:
        """Marks the ports, and the other ports of the same processes, as the engine has many."""
        if sys.platform != "linux" or not self._ports:
            return
        current = set(listeners())
        if current == self._seen:
            return
        wanted = self._ports | self._other_ports_of_owners(current)
        for port in self._marks.keys() - wanted:
            self._marks.pop(port).close()
        for port in wanted - self._marks.keys():
            self._marks[port] = socket.socket(socket.AF_UNIX)
            # A pid would not be unique where containers share a network.
            self._marks[port].bind(f"\0shiftboss/{int.from_bytes(os.urandom(8))}/port/{port}")
        self._seen = current

    def _other_ports_of_owners(self, current: set[Listener]) -> set[int]:
        """Returns the ports on which the given ports' processes listen.

        Agents open ports all the time. So all of /proc is read only if our own sockets are new.
        """
        own = {listener for listener in current if listener.port in self._ports}
        if own != self._own:
            holders = _holders_of(current)
            self._owners = {pid for listener in own for pid in holders[listener.inode]}
            self._own = own
        held = {target for pid in self._owners for _, target in _open_files(str(pid))}
        return {listener.port for listener in current if f"socket:[{listener.inode}]" in held}

    def close(self) -> None:
        for mark in self._marks.values():
            mark.close()


def listeners() -> list[Listener]:
    """Returns every TCP socket that listens in this network namespace."""
    return [*_listeners_in("/proc/net/tcp"), *_listeners_in("/proc/net/tcp6")]


def shiftboss_ports(among: Collection[Listener]) -> set[int]:
    """Returns the ports of any Shiftboss here, and of tasks that use the machine's network."""
    marks = Path("/proc/net/unix").read_text(errors="replace")
    marked = {int(port) for port in _MARK.findall(marks)}
    ports = marked | {listener.port for listener in _with_same_holders(among, marked)}
    holders = _holders_of(among)
    return ports | {one.port for one in among if any(map(_belongs_to_a_task, holders[one.inode]))}


def local_addresses() -> set[str]:
    """Returns this machine's own addresses, other than those of loopback."""
    # Either file can be missing, as on macOS, in gVisor or with IPv6 turned off.
    routes = read_regular_file(Path("/proc/net/fib_trie")).decode()
    found = [ipaddress.ip_address(text) for text in re.findall(r"(\S+)\s+/32 host LOCAL", routes)]
    lines = read_regular_file(Path("/proc/net/if_inet6")).decode().splitlines()
    found += [ipaddress.ip_address(bytes.fromhex(line[:32])) for line in lines]
    return {str(address) for address in found if not address.is_loopback}


def _listeners_in(table: str) -> Iterator[Listener]:
    with contextlib.suppress(FileNotFoundError), open(table) as lines:
        next(lines)  # the heading
        for line in lines:
            columns = line.split()
            if columns[3] != _LISTENING:  # the listeners come first, and the rest can be many
                return
            words, _, port = columns[1].partition(":")
            packed = b"".join(
                int(word, 16).to_bytes(4, sys.byteorder) for word in re.findall(".{8}", words)
            )
            address = ipaddress.ip_address(packed)
            unmapped = getattr(address, "ipv4_mapped", None) or address  # Java listens so
            yield Listener(unmapped, int(port, 16), int(columns[9]))


def _with_same_holders(among: Collection[Listener], ports: Collection[int]) -> list[Listener]:
    """Returns all listeners of the processes that listen on any of the ports."""
    holders = _holders_of(among)
    pids = {pid for one in among if one.port in ports for pid in holders[one.inode]}
    return [listener for listener in among if holders[listener.inode] & pids]


def _holders_of(among: Collection[Listener]) -> dict[int, frozenset[int]]:
    """Returns the pids that hold each socket, by inode, as far as this user may see them."""
    global _holders
    known = _holders
    unknown = {f"socket:[{one.inode}]": set[int]() for one in among if one.inode not in known}
    for pid, target in _open_files("[0-9]*") if unknown else ():
        if target in unknown:
            unknown[target].add(pid)
    _holders = holders = {
        one.inode: known.get(one.inode) or frozenset(unknown.get(f"socket:[{one.inode}]", ()))
        for one in among
    }
    return holders


def _open_files(pid_pattern: str) -> Iterator[tuple[int, str]]:
    """Yields the pid and the target of each descriptor of the processes that match a glob."""
    for link in glob.iglob(f"/proc/{pid_pattern}/fd/*"):
        with contextlib.suppress(OSError):
            yield int(link.split("/")[2]), os.readlink(link)


def _belongs_to_a_task(pid: int) -> bool:
    try:
        return _TASK_VARIABLE in b"\0" + Path(f"/proc/{pid}/environ").read_bytes()
    except OSError:
        return False
