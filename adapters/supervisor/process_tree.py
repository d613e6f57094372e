"""Finds and signals the processes below a supervisor."""

import contextlib
import ctypes
import os
import sys

_PR_SET_CHILD_SUBREAPER = 36

_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def become_subreaper() -> None:
    """Makes orphaned descendants this process's children, on Linux only.

    No process can then escape by forking twice or by calling `setsid`.
    """
    if _prctl:
        _prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def process_table() -> "dict[int, tuple[int, int]]":
    """Returns each live process's parent and start time, by pid. Empty where there is no /proc."""
    if sys.platform != "linux":
        return {}
    table = {}
    for name in os.listdir("/proc"):
        if name.isdigit():
            with contextlib.suppress(OSError, IndexError):
                table[int(name)] = parent_and_start(int(name))
    return table


def parent_and_start(pid: int) -> "tuple[int, int]":
    """Returns a process's parent and start time. Raises OSError if the process has ended."""
    with open(f"/proc/{pid}/stat", "rb") as file:
        fields = file.read().rpartition(b")")[2].split()
    state = fields[0]
    parent = fields[1]
    threads = fields[17]
    start_time = fields[19]
    if state == b"Z" and threads == b"1":  # a zombie with other threads is still running
        raise ProcessLookupError(pid)
    return int(parent), int(start_time)


def descendants(roots: "set[int]", table: "dict[int, tuple[int, int]]") -> "set[int]":
    """Returns the children of the roots, their children, and so on."""
    found: set[int] = set()
    while generation := {pid for pid, (parent, _) in table.items() if parent in roots} - found:
        found |= generation
        roots = generation
    return found


def signal_tree(root: int, number: int) -> None:
    """Sends the signal to every descendant of this supervisor."""
    table = process_table()
    if table:
        # Parents go first: a shell that outlived its child would run its next command.
        targets = sorted(descendants({os.getpid()}, table), key=lambda pid: (table[pid][1], pid))
    else:
        targets = [-root]  # without /proc, only the root's process group can be reached
    for pid in targets:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def own_descendants() -> set[int]:
    """Returns this process's descendants, without reading about every process of the machine."""
    own = os.getpid()
    if not os.path.exists(f"/proc/{own}/task/{own}/children"):  # a kernel can be built without it
        return descendants({own}, process_table())
    found: set[int] = set()
    pending = [own]
    while pending:
        pid = pending.pop()
        with contextlib.suppress(OSError):
            for thread in os.listdir(f"/proc/{pid}/task"):
                with open(f"/proc/{pid}/task/{thread}/children") as file:
                    children = set(map(int, file.read().split())) - found
                found |= children
                pending += children
    return found
