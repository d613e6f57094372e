"""Measures what processes use: memory, threads and disk."""

import contextlib
import os
import re
import resource
import sys
from collections.abc import Collection, Iterable

_BLOCK_BYTES = 512


def total_of(field: str, file: str, pids: Iterable[int]) -> int:
    """Adds up a number that each process has in one of its files in /proc."""
    total = 0
    for pid in pids:
        with contextlib.suppress(OSError), open(f"/proc/{pid}/{file}", "rb") as lines:
            if found := re.search(rb"\n%s:\s+(\d+)" % field.encode(), lines.read()):
                total += int(found[1])
    return total


def resident_bytes(pids: Iterable[int]) -> int:
    """Returns the processes' memory. This is quick, but counts a shared page for each of them."""
    return 1024 * total_of("VmRSS", "status", pids)


def proportional_bytes(pids: Iterable[int]) -> int:
    """Returns the processes' memory, with each shared page split between those that share it."""
    # A process can refuse to show its pages, and is then charged in full.
    return sum(
        1024 * total_of("Pss", "smaps_rollup", [pid]) or resident_bytes([pid]) for pid in pids
    )


def mapped_shared_bytes(pids: Iterable[int]) -> int:
    """Returns the part of `proportional_bytes` that is shared memory, such as files in /dev/shm."""
    return 1024 * total_of("Pss_Shmem", "smaps_rollup", pids)


def largest_ended_bytes() -> int:
    """Returns the most memory that any one descendant had, among those that have ended."""
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def private_tmpfs_bytes(pids: Collection[int]) -> int:
    """Returns the size of the files that a sandbox keeps in memory, as in its /dev/shm."""
    outside = _tmpfs_mounts("self")
    for pid in pids:
        with contextlib.suppress(OSError):
            inside = [path for device, path in _tmpfs_mounts(pid).items() if device not in outside]
            if inside:
                sizes = [os.statvfs(f"/proc/{pid}/root{path}") for path in inside]
                return sum((size.f_blocks - size.f_bfree) * size.f_frsize for size in sizes)
    return 0


def written_bytes(pids: Iterable[int]) -> int:
    """Returns how much these processes, and the descendants that have ended, wrote to disk."""
    ended = resource.getrusage(resource.RUSAGE_CHILDREN).ru_oublock * _BLOCK_BYTES
    return ended + total_of("write_bytes", "io", pids)


def disk_bytes(folders: Iterable[str]) -> int:
    """Returns the space that the folders take. Links are not followed, and a file counts once."""
    total = 0
    linked: set[int] = set()
    pending = list(folders)
    while pending:
        with contextlib.suppress(OSError), os.scandir(pending.pop()) as entries:
            for entry in entries:
                with contextlib.suppress(OSError):  # it has just been removed
                    details = entry.stat(follow_symlinks=False)
                    if entry.is_dir(follow_symlinks=False):
                        pending.append(entry.path)
                    elif details.st_nlink > 1:
                        if details.st_ino in linked:
                            continue
                        linked.add(details.st_ino)
                    total += details.st_blocks * _BLOCK_BYTES
    return total


def _tmpfs_mounts(pid: int | str) -> dict[str, str]:
    """Returns a mount point of each file system in memory that a process sees, by device."""
    with open(f"/proc/{pid}/mountinfo", errors="surrogateescape") as lines:
        return {line.split()[2]: line.split()[4] for line in lines if " - tmpfs " in line}
