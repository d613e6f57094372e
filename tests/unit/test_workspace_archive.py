"""A parcel comes from where an agent has been."""

import io
import tarfile

import pytest

from adapters.outpost import workspace_archive
from domain.errors import BadInput


def unpack(folder, *entries, limit=10**6):
    with tarfile.open(folder / "parcel", "w:gz") as archive:
        for name, content in entries:
            entry = tarfile.TarInfo(name)
            if isinstance(content, bytes):
                entry.size = len(content)
            else:
                entry.type, entry.linkname = tarfile.SYMTYPE, str(content)
            archive.addfile(entry, io.BytesIO(content) if entry.size else None)
    (folder / "root").mkdir()
    workspace_archive.unpack(folder / "parcel", folder / "root", limit)


@pytest.mark.parametrize("name", ["../outside", "a/../../outside", "{}/outside"])
def test_a_path_that_leaves_the_folder_is_refused(tmp_path, name):
    with pytest.raises(BadInput, match="outside"):
        unpack(tmp_path, (name.format(tmp_path), b"x"))
    assert not (tmp_path / "outside").exists()


def test_nothing_is_written_through_a_link(tmp_path):
    (tmp_path / "mine").write_text("mine")
    unpack(
        tmp_path,
        ("up", tmp_path),
        ("up/mine", b"theirs"),
        ("file", tmp_path / "mine"),
        ("file", b"theirs"),
    )
    assert [(tmp_path / name).read_text() for name in ("mine", "root/up/mine")] == [
        "mine",
        "theirs",
    ]


def test_its_unpacked_size_is_limited(tmp_path):
    with pytest.raises(BadInput, match="push_bytes"):
        unpack(tmp_path, ("zeros", bytes(10**6)))
