"""Keeps a machine's snapshots: what installs have left, and images that have been unpacked.

NAME/manifest.json   describes the snapshot. Its time is when the snapshot was last used.
NAME/users/          a file for each workspace that has used it, with that workspace's path
NAME.draft/          a snapshot that is being made. It gets its name only once it is whole.
NAME.lock            held by whoever makes the snapshot
"""

import contextlib
import hashlib
import json
import os
import subprocess
import time
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from adapters.concurrency import in_thread, locked
from adapters.files import read_json_object, remove
from adapters.locks import is_held
from adapters.supervisor.usage import disk_bytes

_MANIFEST = "manifest.json"
_DAY_SECONDS = 24 * 3600


@dataclass(frozen=True)
class SnapshotLimits:
    """How much is kept, and for how long. The field names are fixed, as JSON keys."""

    total_bytes: int
    unused_days: float  # 0 means for ever


@dataclass(frozen=True)
class Snapshot:
    """A finished snapshot's folder, which nothing writes to."""

    folder: Path

    @property
    def manifest(self) -> dict[str, Any]:
        return read_json_object(self.folder / _MANIFEST)

    @property
    def last_used(self) -> float:
        return (self.folder / _MANIFEST).stat().st_mtime

    @property
    def is_in_use(self) -> bool:
        """Whether any workspace that has used it still exists."""
        users = (os.fsdecode(path.read_bytes()) for path in self.folder.glob("users/*"))
        return any(map(os.path.exists, users))


@dataclass(frozen=True)
class SnapshotStore:
    """A folder of snapshots, which several processes may share."""

    root: Path

    def has(self, name: str) -> bool:
        return (self.root / name / _MANIFEST).exists()

    async def use(self, name: str, user: Path) -> Snapshot | None:
        """Returns the snapshot if there is one, and keeps it for as long as `user` exists."""
        async with self._changing():
            if not self.has(name):
                return None
            snapshot = Snapshot(self.root / name)
            await in_thread(_add_user, snapshot, user)
            return snapshot

    @contextlib.asynccontextmanager
    async def making(self, name: str) -> AsyncIterator[None]:
        """Holds the right to make the snapshot, so that others who need it wait for this one."""
        async with locked(self.root / f"{name}.lock"):
            yield

    async def new_draft(self, name: str) -> Path:
        """Returns an empty folder to make the snapshot in. The caller must be `making` it."""
        draft = self.root / f"{name}.draft"
        await in_thread(remove, draft)
        draft.mkdir()
        return draft

    async def publish(self, name: str, draft: Path, manifest: Mapping[str, Any]) -> None:
        """Makes the draft a snapshot."""
        size = await in_thread(disk_bytes, [str(draft)])
        (draft / _MANIFEST).write_text(json.dumps({**manifest, "bytes": size}))
        await in_thread(_flush, draft)
        draft.rename(self.root / name)

    async def prune(self, limits: SnapshotLimits) -> None:
        """Removes what has gone unused for too long, and then the oldest, until the rest fits."""
        if not self.root.exists():
            return
        async with self._changing():
            await in_thread(self._retire_surplus, limits)
        async with locked(self.root / "removing.lock"):
            await in_thread(self._remove_leftovers)

    def _changing(self) -> contextlib.AbstractAsyncContextManager[None]:
        """Holds the lock that keeps a snapshot from being retired just as it is taken into use."""
        return locked(self.root / "store.lock")

    def _retire_surplus(self, limits: SnapshotLimits) -> None:
        """Renames the snapshots that are to go, which is quick, so that nobody finds them."""
        folders = (path.parent for path in self.root.glob(f"*/{_MANIFEST}"))
        snapshots = [Snapshot(folder) for folder in folders if not folder.suffix]
        total = sum(snapshot.manifest["bytes"] for snapshot in snapshots)
        for snapshot in sorted(snapshots, key=lambda snapshot: snapshot.last_used):
            unused_days = (time.time() - snapshot.last_used) / _DAY_SECONDS
            has_expired = 0 < limits.unused_days < unused_days
            if (has_expired or total > limits.total_bytes) and not snapshot.is_in_use:
                total -= snapshot.manifest["bytes"]
                snapshot.folder.rename(self.root / f"{os.urandom(8).hex()}.retired")

    def _remove_leftovers(self) -> None:
        """Removes the retired snapshots, and the drafts and locks that were left a day ago."""
        for path in list(self.root.glob("*.retired")):
            remove(path)
        for path in [*self.root.glob("*.draft"), *self.root.glob("*-*.lock")]:
            with contextlib.suppress(FileNotFoundError):  # a draft has just been published
                is_old = path.stat().st_mtime < time.time() - _DAY_SECONDS
                is_needed = self.has(path.stem) and path.suffix == ".lock"
                if is_old and not is_needed and not is_held(path.with_suffix(".lock")):
                    remove(path)


def _add_user(snapshot: Snapshot, user: Path) -> None:
    """Records a user of the snapshot, and forgets those that are gone."""
    users = snapshot.folder / "users"
    users.mkdir(exist_ok=True)
    for record in list(users.iterdir()):
        if not os.path.exists(record.read_bytes()):
            record.unlink()
    (users / hashlib.sha256(bytes(user)).hexdigest()[:16]).write_bytes(bytes(user))
    os.utime(snapshot.folder / _MANIFEST)


def _flush(folder: Path) -> None:
    """Writes the folder's file system to disk, so that no power cut leaves a snapshot half made."""
    subprocess.run(["sync", "-f", folder], capture_output=True)
