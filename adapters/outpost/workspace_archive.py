"""A parcel carries a workspace's files, or the changes to them, between the server and an outpost."""

import contextlib
import gzip
import os
import shutil
import stat
import tarfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

from adapters.files import make_way
from domain.errors import BadInput

_GONE = "SHIFTBOSS.gone"


def walk(root: Path, top: str) -> Iterator[str]:
    """`top` and all below it, relative to `root`. Follows no link."""
    pending = [top]
    while pending:
        yield (path := pending.pop())
        if not (root / path).is_symlink() and (root / path).is_dir():
            with contextlib.suppress(FileNotFoundError):
                pending += [f"{path}/{name}" for name in os.listdir(root / path)]


def pack(
    parcel: Path,
    root: Path,
    paths: Iterable[str],
    gone: Iterable[str] = (),
    hollow: Iterable[str] = (),
) -> None:
    """`hollow` files are sent by name only."""
    with tarfile.open(parcel, "w:gz", compresslevel=1) as archive:
        for path in gone:
            entry = tarfile.TarInfo(path)
            entry.pax_headers = {_GONE: "1"}
            archive.addfile(entry)
        for path in hollow:
            archive.addfile(tarfile.TarInfo(path))
        for path in paths:
            add(archive, root, path)


def unpack(
    parcel: Path,
    root: Path,
    limit: float = float("inf"),
    what: str = "The files from the other machine",
) -> None:
    """An agent may have made it, so it writes through no link, and nowhere but below `root`."""
    try:
        with gzip.open(parcel) as unzipped, tarfile.open(fileobj=unzipped, mode="r|") as archive:
            for entry in archive:
                name = PurePosixPath(entry.name)
                if name.is_absolute() or not name.parts or ".." in name.parts:
                    raise tarfile.TarError(f"it names {entry.name!r}")
                if (limit := limit - entry.size - tarfile.BLOCKSIZE) < 0:
                    raise tarfile.TarError("it is over `limits.push_bytes`")
                _extract(archive, entry, root)
            unzipped.read(tarfile.RECORDSIZE)  # to its end, where its checksum is
    except (tarfile.TarError, EOFError, ValueError, gzip.BadGzipFile, zlib.error) as error:
        raise BadInput(f"{what} cannot be taken: {error}.") from None


def add(archive: tarfile.TarFile, root: Path, name: str) -> None:
    path, entry = root / name, tarfile.TarInfo(name)
    details = path.lstat()
    entry.mode = stat.S_IMODE(details.st_mode)
    if stat.S_ISREG(details.st_mode):
        if not details.st_mode & stat.S_IRUSR:
            path.chmod(entry.mode | stat.S_IRUSR)
        with path.open("rb") as file:
            entry.size = os.fstat(file.fileno()).st_size
            archive.addfile(entry, file)
    elif stat.S_ISLNK(details.st_mode):
        entry.type, entry.linkname = tarfile.SYMTYPE, os.readlink(path)
        archive.addfile(entry)
    elif stat.S_ISDIR(details.st_mode):
        entry.type = tarfile.DIRTYPE
        archive.addfile(entry)


def _extract(archive: tarfile.TarFile, entry: tarfile.TarInfo, root: Path) -> None:
    if entry.isdir():
        if (root / entry.name).resolve() != root.resolve() / entry.name or not (
            root / entry.name
        ).is_dir():
            make_way(root, entry.name).mkdir()
        return
    target = make_way(root, entry.name)
    if entry.issym():
        target.symlink_to(entry.linkname)
    elif (
        entry.isreg() and _GONE not in entry.pax_headers and (content := archive.extractfile(entry))
    ):
        with target.open("xb") as file:
            shutil.copyfileobj(content, file)
        target.chmod(entry.mode & 0o755 | 0o600)
