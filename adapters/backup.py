"""Writes and restores backups.

A backup is a gzipped tar of a manifest, the store, and then the files that the store refers to.
Because of that order, every file that the store names is in the backup, even though Shiftboss keeps
running meanwhile.
"""

import contextlib
import io
import json
import os
import tarfile
import tempfile
import time
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from sqlalchemy import Connection

from adapters.concurrency import in_thread
from adapters.data_folder import DataFolder
from adapters.files import remove
from adapters.outpost import workspace_archive
from adapters.store import dump
from adapters.store.connect import connect
from adapters.store.fleet import reset_after_restore
from domain.errors import BadInput, Refusal, ShiftbossError

FORMAT = 1

_MANIFEST = "manifest.json"
_STORE = "store.jsonl"


async def back_up(store: str | Path, data: DataFolder, file: Path) -> None:
    """Writes a backup of the store and the data folder to `file`."""
    if isinstance(store, Path) and not store.exists():
        raise BadInput(
            f"There is no store in {data.root}, so there is nothing to back up. Check --data."
        )
    with _atomic_archive(file) as archive, tempfile.TemporaryFile(dir=file.parent) as rows:
        async with contextlib.aclosing(connect(store)) as database:
            await database.read(lambda connection: dump.dump(connection, rows))
        manifest = io.BytesIO()
        manifest.write(json.dumps({"format": FORMAT, "data": str(data.root)}).encode())
        for name, content in ((_MANIFEST, manifest), (_STORE, rows)):
            entry = tarfile.TarInfo(name)
            entry.size = content.tell()
            content.seek(0)
            archive.addfile(entry, content)
        for repo in (*data.root.glob("mirrors/*.git"), *data.root.glob("repos/*.git")):
            await in_thread(_add_existing, archive, data.root, _refs_then_objects(data.root, repo))
        for folder in ("logs", "conversations", "transcripts", "rescued"):
            await in_thread(
                _add_existing, archive, data.root, workspace_archive.walk(data.root, folder)
            )


async def restore(file: Path, store: str | Path, data: DataFolder) -> None:
    """Restores a backup into an empty data folder, which is emptied again if anything fails."""
    data.create()
    if existing := {path.name for path in data.root.iterdir()} - {"lost+found"}:
        raise Refusal(
            f"{data.root} is not empty: it has {min(existing)}. "
            "Restore into a new folder, with --data."
        )
    try:
        old_root = await in_thread(_unpack, file, data.root)
        async with contextlib.aclosing(connect(store)) as database:
            await database.write(partial(_load_store, old_root, data.root))
    except BaseException:
        for path in data.root.iterdir():
            if path.name != "lost+found":
                remove(path)
        raise
    for name in (_MANIFEST, _STORE):
        (data.root / name).unlink()


@contextlib.contextmanager
def _atomic_archive(file: Path) -> Iterator[tarfile.TarFile]:
    """Opens an archive that replaces `file` only once it is complete and on disk."""
    try:
        with tempfile.TemporaryDirectory(dir=file.parent, prefix=".backup-") as scratch:
            draft = Path(scratch, "draft")
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT, 0o600), "wb") as output:
                with tarfile.open(fileobj=output, mode="w:gz", compresslevel=1) as archive:
                    yield archive
                output.flush()
                os.fsync(output.fileno())
            draft.replace(file)
    except OSError as error:
        raise ShiftbossError(f"Cannot back up to {file}: {error}.") from None


def _refs_then_objects(root: Path, repo: Path) -> Iterator[str]:
    """Yields a bare repo's files, in an order that is safe to copy while git writes to the repo.

    An object exists before any ref to it does. Objects move only from loose files to packs, and
    from there to newer packs.
    """
    top = repo.relative_to(root)
    for name in ("HEAD", "config", "shallow", "refs", "packed-refs"):
        for path in workspace_archive.walk(root, f"{top}/{name}"):
            if not path.endswith(".lock"):
                yield path
    yield f"{top}/objects/pack"
    for folder in repo.glob("objects/??"):
        yield from workspace_archive.walk(root, str(folder.relative_to(root)))
    seen_indexes: set[Path] = set()
    while new_indexes := set(repo.glob("objects/pack/pack-*.idx")) - seen_indexes:
        seen_indexes |= new_indexes
        for index in new_indexes:
            for suffix in (".pack", ".idx"):
                yield str(index.with_suffix(suffix).relative_to(root))


def _add_existing(archive: tarfile.TarFile, root: Path, paths: Iterator[str]) -> None:
    for path in paths:
        with contextlib.suppress(FileNotFoundError):
            workspace_archive.add(archive, root, path)


def _unpack(file: Path, root: Path) -> str:
    """Unpacks the backup into `root`, and returns the path of the data folder that it came from."""
    try:
        with tarfile.open(file, "r:gz") as archive:
            first = archive.next()
            content = archive.extractfile(first) if first and first.name == _MANIFEST else None
            manifest = json.load(content) if content else {}
            if manifest["format"] > FORMAT:
                raise BadInput(f"A newer Shiftboss wrote {file}. Upgrade Shiftboss.")
        workspace_archive.unpack(file, root, what=f"The backup {file}")
        return str(manifest["data"])
    except (tarfile.TarError, EOFError, zlib.error, ValueError, LookupError, TypeError):
        raise BadInput(f"{file} is not a whole backup of Shiftboss.") from None
    except OSError as error:
        raise BadInput(f"Cannot restore {file}: {error.strerror or error}.") from None


def _load_store(old_root: str, root: Path, connection: Connection) -> None:
    """Loads the dumped rows into the store, and adjusts each task to the new data folder."""
    now = time.time_ns() // 1_000_000

    def amend(row: dump.Row) -> dump.Row:
        task = json.loads(row["document"])
        if task["spec"]["repo"].startswith(f"{old_root}/repos/"):
            task["spec"]["repo"] = task["spec"]["repo"].replace(old_root, str(root), 1)
        # A workflow that is still running ignores a row older than the last one that it saw.
        task["version"] = now
        return row | {"document": json.dumps(task), "run_id": None}

    with (root / _STORE).open("rb") as rows:
        dump.load(connection, rows, amend)
    reset_after_restore(connection)
