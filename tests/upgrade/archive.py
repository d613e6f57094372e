"""Packs a recorded installation into an archive, and unpacks it anywhere.

An archive holds the data folder, the origin, the config, each workflow's history, and
`recording.json`, which says what the server answered just before it was killed.
"""

import contextlib
import io
import re
import socket
import sqlite3
import sys
import tarfile
from pathlib import Path

from tests.support import archives

FOLDERS = Path(__file__).with_name("folders")
CHECKOUT = Path(__file__).parents[2]
_MEMBERS = ("data", "origin", "histories", "recorded.toml", "recording.json")
# These describe the machine or its processes. `lent` has copies of files such as /etc/passwd.
_LEFT_OUT = ("process.json", "last-start.json", "server.json", "engine.log", "lent", "hooks")
# In text files, these stand for the installation's folder and for the server's address.
_ROOT = b"/@recorded-in@"
_ADDRESS = b"@recorded-at@"


def pack(root, port, path):
    """Writes the archive. Fails if it would say anything about the machine that recorded it."""
    for database in (root / "data").rglob("*.db"):
        _scrub_database(database, root)
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w:xz", preset=9) as archive:
        for name in _MEMBERS:
            for file in [root / name, *sorted((root / name).rglob("*"))]:
                _add(archive, file, root, port)
    with path.open("xb") as file:
        file.write(packed.getvalue())


def unpack(path, root, port):
    """Extracts an archive, as if it had been recorded in `root` by a server on `port`."""
    archives.unpack(path, root)
    with tarfile.open(path) as archive:
        files = [root / entry.name for entry in archive if entry.isfile()]
    for file in files:
        content = file.read_bytes()
        moved = content.replace(_ROOT, bytes(root)).replace(_ADDRESS, _address(port))
        if moved != content:
            file.write_bytes(moved)


def histories_in(path):
    """Returns the JSON of each history in an archive, by its file's name."""
    with tarfile.open(path) as archive:
        return {
            entry.name: archive.extractfile(entry).read().decode()
            for entry in archive
            if entry.isfile() and entry.name.startswith("histories/")
        }


def _add(archive, file, root, port):
    name = file.relative_to(root)
    if set(name.parts) & set(_LEFT_OUT) or file.is_fifo() or file.is_socket():
        return
    entry = archive.gettarinfo(file, str(name))
    entry.uid, entry.gid, entry.uname, entry.gname = 0, 0, "", ""
    assert not entry.linkname.startswith("/"), f"{name} is a link to {entry.linkname}"
    if not entry.isfile():
        archive.addfile(entry)
        return
    content = file.read_bytes()
    if b"\0" not in content:
        content = content.replace(bytes(root), _ROOT)
        if name.is_relative_to("data/work"):  # where the clones name their remote
            content = content.replace(_address(port), _ADDRESS)
        content = _blanked(content, root)
    assert not (found := _traces(root).search(content)), f"{name} holds {found[0]}"
    entry.size = len(content)
    archive.addfile(entry, io.BytesIO(content))


def _address(port):
    return b"127.0.0.1:%d" % port


def _traces(root):
    """Returns a pattern for this machine's paths, and for its name in a Temporal identity."""
    paths = (root.parent, sys.prefix, sys.base_prefix, CHECKOUT)
    patterns = [re.escape(str(path)) for path in paths if not Path(path).is_relative_to("/usr")]
    patterns.append(rf"(?:(?<=\d@)|(?<=temporal-system@)){re.escape(socket.gethostname())}")
    return re.compile("|".join(patterns).encode())


def _blanked(content, root):
    """Overwrites each trace of this machine. Lengths stay, since protobuf records them."""
    return _traces(root).sub(lambda found: b"x" * len(found[0]), content)


def _scrub_database(path, root):
    """Blanks every value, and folds the write-ahead log and the free pages away."""

    def blanked(value):
        if isinstance(value, str):
            return _blanked(value.encode(), root).decode()
        return _blanked(value, root) if isinstance(value, bytes) else value

    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
        database.create_function("blanked", 1, blanked)
        columns = database.execute(
            "SELECT t.name, c.name FROM sqlite_master t, pragma_table_info(t.name) c "
            "WHERE t.type = 'table' AND t.rootpage"
        )
        for table, column in columns.fetchall():
            differs = f'WHERE "{column}" IS NOT blanked("{column}")'
            if database.execute(f'SELECT 1 FROM "{table}" {differs}').fetchall():
                database.execute(f'UPDATE "{table}" SET "{column}" = blanked("{column}") {differs}')
        database.execute("VACUUM")
