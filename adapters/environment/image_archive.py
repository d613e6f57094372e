"""Unpacks an image from an OCI archive, or from what `docker save` writes.

An image is untrusted, so nothing is written outside its root, wherever its symlinks lead. Its
digests are checked too, because nothing else notices a changed byte in a plain tar.
"""

import gzip
import hashlib
import json
import os
import platform
import re
import shutil
import tarfile
import zlib
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any, cast

from adapters.files import remove, resolve_in
from adapters.outpost.tar_headers import IMPOSSIBLE_ENTRY, CheckedEntry
from domain.errors import BadInput

_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}
_WHITEOUT = ".wh."
_OPAQUE = ".wh..wh..opq"
_GZIP_MAGIC = b"\x1f\x8b"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
# As in `blobs/sha256/DIGEST`, and in the `DIGEST.json` of an older `docker save`.
_DIGEST_AS_NAME = re.compile(r"(?:(?:blobs/)?(sha256|sha512)[/:])?([0-9a-f]{64,})(?:\.json)?")
_DAMAGE = (
    *(tarfile.TarError, EOFError, zlib.error, gzip.BadGzipFile, OverflowError),  # in its bytes
    *(ValueError, LookupError, TypeError, AttributeError, RecursionError),  # in its documents
    *(FileExistsError, NotADirectoryError),  # in its paths
)


def unpack(archive_file: Path, root: Path, most_bytes: int) -> list[str]:
    """Unpacks the image's layers into the new folder `root`, and returns the image's variables.

    After an error, `root` can hold a part of a damaged image, and the caller must remove it.
    """
    root.mkdir()
    try:
        with tarfile.open(archive_file, tarinfo=CheckedEntry) as archive:
            config, layers = _contents(archive)
            if config.get("architecture", _architecture()) != _architecture():
                raise BadInput(f"it is for {config['architecture']}, and not {_architecture()}")
            variables = _variables(config)
            digests = config.get("rootfs", {}).get("diff_ids") or []
            if len(digests) != len(layers):
                raise ValueError("its config does not have one digest for each layer")
            for name, digest in zip(layers, digests, strict=True):
                layer = _DigestReader(_uncompressed(_open(archive, name)), digest)
                most_bytes -= _unpack_layer(cast(IO[bytes], layer), root, most_bytes)
                layer.verify(f"its layer {name}")
    except _DAMAGE as error:
        reason = str(error).partition("\n")[0].rstrip(":")
        raise BadInput(f"it is no whole OCI or Docker archive ({reason})") from None
    except OSError as error:
        if error.errno not in IMPOSSIBLE_ENTRY:
            raise
        raise BadInput(f"one of its files cannot be written ({error.strerror})") from None
    return variables


class _DigestReader:
    """Hashes a file while it is read, so that a large layer is read only once."""

    def __init__(self, content: IO[bytes], digest: str) -> None:
        algorithm, _, self._expected = digest.partition(":")
        self._hash = hashlib.new(algorithm)
        self._content = content

    def read(self, size: int = -1) -> bytes:
        chunk = self._content.read(size)
        self._hash.update(chunk)
        return chunk

    def verify(self, what: str) -> None:
        """Reads the rest of the file, and raises BadInput unless the whole has the digest."""
        while self.read(1 << 20):
            pass
        if self._hash.hexdigest() != self._expected:
            raise BadInput(f"{what} does not match its digest. Save or copy the image again")


def _variables(config: dict[str, Any]) -> list[str]:
    """Returns the image's variables, each as `NAME=value`."""
    variables = (config.get("config") or {}).get("Env") or []
    if not isinstance(variables, list) or not all(isinstance(one, str) for one in variables):
        raise ValueError("its `Env` is not a list of strings")
    if b"\0" in "".join(variables).encode():
        raise ValueError("its `Env` has a NUL character")
    return variables


def _architecture() -> str:
    return _ARCHITECTURES.get(platform.machine(), platform.machine())


def _contents(archive: tarfile.TarFile) -> tuple[dict[str, Any], Sequence[str]]:
    """Returns the image's config, and the names of its layers from the lowest up."""
    if any(PurePosixPath(name) == PurePosixPath("manifest.json") for name in archive.getnames()):
        image = _document(archive, "manifest.json")[0]
        return _document(archive, image["Config"]), image["Layers"]
    document = _document(archive, "index.json")
    for _ in range(3):  # an index can name another, which has an image for each platform
        if "manifests" in document:
            document = _document(archive, _blob(_for_this_machine(document["manifests"])))
    config = _document(archive, _blob(document["config"]))
    return config, [_blob(layer) for layer in document["layers"]]


def _for_this_machine(manifests: Sequence[dict[str, Any]]) -> dict[str, Any]:
    for manifest in manifests:
        if manifest.get("platform", {}).get("architecture", _architecture()) == _architecture():
            return manifest
    raise BadInput(f"it has no image for {_architecture()}")


def _blob(descriptor: dict[str, Any]) -> str:
    return f"blobs/{descriptor['digest'].replace(':', '/')}"


def _document(archive: tarfile.TarFile, name: str) -> Any:
    """Returns a JSON file of the archive. If its name is a digest, its content must match."""
    if named := _DIGEST_AS_NAME.fullmatch(name):
        algorithm, expected = named.groups("sha256")
        _DigestReader(_open(archive, name), f"{algorithm}:{expected}").verify(f"its file {name}")
    return json.load(_open(archive, name))


def _open(archive: tarfile.TarFile, name: str) -> IO[bytes]:
    for entry in archive:
        if PurePosixPath(entry.name) == PurePosixPath(name) and (
            content := archive.extractfile(entry)
        ):
            return content
    raise tarfile.TarError(f"it has no {name}")


def _uncompressed(layer: IO[bytes]) -> IO[bytes]:
    """Returns a layer as the plain tar whose digest the image's config has."""
    start = layer.read(len(_ZSTD_MAGIC))
    layer.seek(0)
    if start == _ZSTD_MAGIC:
        raise BadInput("its layers are compressed with zstd. Save it with gzip, or uncompressed")
    return cast(IO[bytes], gzip.open(layer)) if start.startswith(_GZIP_MAGIC) else layer


def _unpack_layer(content: IO[bytes], root: Path, most_bytes: int) -> int:
    """Applies one layer to the root, and returns the size of its files."""
    size = 0
    written: set[Path] = set()
    with tarfile.open(fileobj=content, mode="r|", tarinfo=CheckedEntry) as layer:
        for entry in layer:
            size += entry.size
            if size > most_bytes:
                raise BadInput("it is larger than `limits.snapshot_bytes`")
            name = PurePosixPath(entry.name)
            if name.name.removeprefix(_WHITEOUT) in ("", ".", ".."):
                continue
            folder = resolve_in(root, str(name.parent))
            folder.mkdir(parents=True, exist_ok=True)
            if name.name == _OPAQUE:
                _remove_lower_entries(folder, written)
            elif name.name.startswith(_WHITEOUT):
                remove(folder / name.name.removeprefix(_WHITEOUT))
            else:
                _extract(layer, entry, root, folder / name.name)
                written.update((folder / name.name, folder, *folder.parents))
    return size


def _remove_lower_entries(folder: Path, written: set[Path]) -> None:
    """Empties a folder of all that the layers below put there."""
    for path in list(folder.iterdir()):
        if path not in written:
            remove(path)
        elif path.is_dir() and not path.is_symlink():
            _remove_lower_entries(path, written)


def _extract(layer: tarfile.TarFile, entry: tarfile.TarInfo, root: Path, target: Path) -> None:
    """Writes one entry, owned by this user and with no set-uid bit. A device is left out."""
    if entry.isdir() and target.is_dir() and not target.is_symlink():
        return
    remove(target)
    if entry.isdir():
        target.mkdir()
    elif entry.issym():
        target.symlink_to(entry.linkname)
    elif entry.islnk():
        original = PurePosixPath(entry.linkname)
        source = resolve_in(root, str(original.parent)) / original.name
        if not os.path.lexists(source):
            raise tarfile.TarError(f"{entry.name} is a link to a file that it lacks")
        if source.is_dir() and not source.is_symlink():
            raise tarfile.TarError(f"{entry.name} is a hard link to a folder")
        os.link(source, target, follow_symlinks=False)
    elif entry.isreg() and (content := layer.extractfile(entry)):
        with target.open("xb") as file:
            shutil.copyfileobj(content, file)
        target.chmod(entry.mode & 0o755 | 0o400)
        os.utime(target, (entry.mtime, entry.mtime))
