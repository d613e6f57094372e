"""Has the kernel hold a process tree to its limits, where this user may make a cgroup."""

import contextlib
import os
import re
from dataclasses import dataclass
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_PREFIX = "shiftboss-"  # followed by the supervisor's pid
_MIB = 1 << 20


@dataclass(frozen=True)
class Cgroup:
    """The cgroup of one tree. Version 1 has a folder for each controller, and version 2 one."""

    memory: Path | None
    pids: Path | None

    @classmethod
    def create(
        cls,
        memory_mb: int | None,
        max_processes: int | None,
        root: Path = _ROOT,
        membership: Path = _MEMBERSHIP,
    ) -> "Cgroup | None":
        """Returns a new cgroup with these limits, or None if this machine gives us none."""
        memory = pids = None
        if memory_mb:
            with contextlib.suppress(OSError):
                memory = _limit_memory(_create(root, membership, "memory"), memory_mb * _MIB)
        if max_processes:
            with contextlib.suppress(OSError):
                folder = _create(root, membership, "pids")
                (folder / "pids.max").write_text(str(max_processes))
                pids = folder
        return cls(memory, pids) if memory or pids else None

    def join(self) -> None:
        """Moves the calling process in. If that is refused, the supervisor's watch still holds."""
        for folder in self._folders:
            with contextlib.suppress(OSError):
                (folder / "cgroup.procs").write_text("0")

    def exceeded(self) -> str | None:
        """Returns the key of a limit that the kernel has had to enforce, if any."""
        if self.memory and _counted("oom_kill", self.memory, "memory.events", "memory.oom_control"):
            return "memory_mb"
        if self.pids and _counted("max", self.pids, "pids.events"):
            return "max_processes"
        return None

    def remove(self) -> None:
        for folder in self._folders:
            with contextlib.suppress(OSError):  # the next supervisor tries again
                folder.rmdir()

    @property
    def _folders(self) -> set[Path]:
        return {folder for folder in (self.memory, self.pids) if folder}


def _create(root: Path, membership: Path, controller: str) -> Path:
    """Creates this supervisor's cgroup for a controller, and removes those of dead supervisors."""
    parent = _parent_for(root, membership, controller)
    for leftover in parent.glob(f"{_PREFIX}*"):
        if not os.path.exists(f"/proc/{leftover.name.removeprefix(_PREFIX)}"):
            with contextlib.suppress(OSError):
                leftover.rmdir()
    folder = parent / f"{_PREFIX}{os.getpid()}"
    folder.mkdir(exist_ok=True)
    return folder


def _parent_for(root: Path, membership: Path, controller: str) -> Path:
    """Returns the cgroup below which ours belongs, so that the server's own limits still hold."""
    paths = dict(line.split(":", 2)[1:] for line in membership.read_text().splitlines())
    if controller in paths:  # version 1
        return root / controller / paths[controller].lstrip("/")
    own = root / paths.get("", "").lstrip("/")
    # In version 2, a cgroup that has processes cannot limit its children. For that reason systemd's
    # `DelegateSubgroup=` puts a service one level below the cgroup that it hands over.
    parent = root if own == root else own.parent
    if own != root and not _is_delegated(parent):
        raise PermissionError(f"{parent} is not delegated")
    with (parent / "cgroup.subtree_control").open("r+") as controllers:
        controllers.write(f"+{controller}")
    return parent


def _is_delegated(folder: Path) -> bool:
    return any(name.endswith(".delegate") for name in os.listxattr(folder))


def _limit_memory(folder: Path, limit: int) -> Path:
    """Sets the limit, and keeps swap from adding to it where the kernel counts swap."""
    is_version_1 = (folder / "memory.limit_in_bytes").exists()
    (folder / ("memory.limit_in_bytes" if is_version_1 else "memory.max")).write_text(str(limit))
    for name, value in (("memory.memsw.limit_in_bytes", limit), ("memory.swap.max", 0)):
        if (folder / name).exists():
            (folder / name).write_text(str(value))
    return folder


def _counted(event: str, folder: Path, *files: str) -> bool:
    """Tells whether any of the files counts the event at least once."""
    texts = [(folder / name).read_text() for name in files if (folder / name).exists()]
    return any(re.search(rf"(?m)^{event} [1-9]", text) for text in texts)
