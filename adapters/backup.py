"""A backup is a gzipped tar: a manifest, the store, and then the files that the store refers to.

In that order, whatever the store names is in the backup, though Shiftboss runs on meanwhile.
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
from adapters.store.database import connect
from adapters.store.fleet import start_afresh
from domain.errors import BadInput, Refusal, ShiftbossError

FORMAT = 1

_MANIFEST, _STORE = "manifest.json", "store.jsonl"


async def back_up(store: str | Path, data: DataFolder, file: Path) -> None:
    if isinstance(store, Path) and not store.exists():
        raise BadInput(
            f"There is no store in {data.root}, so there is nothing to back up. Check --data."
        )
    with _written_whole(file) as archive, tempfile.TemporaryFile(dir=file.parent) as rows:
        async with contextlib.aclosing(connect(store)) as database:
            await database.read(lambda connection: dump.dump(connection, rows))
        (manifest := io.BytesIO()).write(
            json.dumps({"format": FORMAT, "data": str(data.root)}).encode()
        )
        for name, content in ((_MANIFEST, manifest), (_STORE, rows)):
            entry = tarfile.TarInfo(name)
            entry.size = content.tell()
            content.seek(0)
            archive.addfile(entry, content)
        for repo in (*data.root.glob("mirrors/*.git"), *data.root.glob("repos/*.git")):
            await in_thread(_add, archive, data.root, _refs_then_objects(data.root, repo))
        for folder in ("logs", "conversations", "transcripts", "rescued"):
            await in_thread(_add, archive, data.root, workspace_archive.walk(data.root, folder))


async def restore(file: Path, store: str | Path, data: DataFolder) -> None:
    """All or nothing."""
    data.create()
    if taken := {path.name for path in data.root.iterdir()} - {"lost+found"}:
        raise Refusal(
            f"{data.root} is not empty: it has {min(taken)}. Restore into a new folder, with --data."
        )
    try:
        old_root = await in_thread(_unpack, file, data.root)
        async with contextlib.aclosing(connect(store)) as database:
            await database.write(partial(_load, old_root, data.root))
    except BaseException:
        for path in (path for path in data.root.iterdir() if path.name != "lost+found"):
            remove(path)
        raise
    for name in (_MANIFEST, _STORE):
        (data.root / name).unlink()


@contextlib.contextmanager
def _written_whole(file: Path) -> Iterator[tarfile.TarFile]:
    try:
        with tempfile.TemporaryDirectory(dir=file.parent, prefix=".backup-") as scratch:
            with open(
                os.open(draft := Path(scratch, "draft"), os.O_WRONLY | os.O_CREAT, 0o600), "wb"
            ) as output:
                with tarfile.open(fileobj=output, mode="w:gz", compresslevel=1) as archive:
                    yield archive
                output.flush()
                os.fsync(output.fileno())
            draft.replace(file)
    except OSError as error:
        raise ShiftbossError(f"Cannot back up to {file}: {error}.") from None


def _refs_then_objects(root: Path, repo: Path) -> Iterator[str]:
    """Objects are there before their ref is, and move only from loose files to packs and on to newer packs."""
    top, packs = repo.relative_to(root), set[Path]()
    for name in ("HEAD", "config", "shallow", "refs", "packed-refs"):
        yield from (
            path
            for path in workspace_archive.walk(root, f"{top}/{name}")
            if not path.endswith(".lock")
        )
    yield f"{top}/objects/pack"
    for folder in repo.glob("objects/??"):
        yield from workspace_archive.walk(root, str(folder.relative_to(root)))
    while new := set(repo.glob("objects/pack/pack-*.idx")) - packs:
        packs |= new
        yield from (
            str(index.with_suffix(kind).relative_to(root))
            for index in new
            for kind in (".pack", ".idx")
        )


def _add(archive: tarfile.TarFile, root: Path, paths: Iterator[str]) -> None:
    for path in paths:
        with contextlib.suppress(FileNotFoundError):
            workspace_archive.add(archive, root, path)


def _unpack(file: Path, root: Path) -> str:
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


def _load(old_root: str, root: Path, connection: Connection) -> None:
    now = time.time_ns() // 1_000_000

    def amend(row: dump.Row) -> dump.Row:
        task = json.loads(row["document"])
        if task["spec"]["repo"].startswith(f"{old_root}/repos/"):
            task["spec"]["repo"] = task["spec"]["repo"].replace(old_root, str(root), 1)
        task["version"] = (
            now  # a workflow that is still running ignores a row older than the last that it saw
        )
        return row | {"document": json.dumps(task), "run_id": None}

    with (root / _STORE).open("rb") as rows:
        dump.load(connection, rows, amend)
    start_afresh(connection)
