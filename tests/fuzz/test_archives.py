"""Workspace and image archives, which an agent or a stranger may have made.

Every path in them leads into the scratch folder, so a broken guard can do no harm elsewhere.
"""

import contextlib
import gzip
import hashlib
import io
import json
import os
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from adapters.environment import image_archive
from adapters.outpost import workspace_archive
from domain.errors import BadInput
from tests.fuzz.inputs import cases, damaged_bytes, damaged_json
from tests.support.images import ARCHITECTURE, Link, docker_archive, layer, oci_archive

LIMIT = 50_000
OUTSIDE = "<outside>"  # stands for the whole path of the folder around the root
MOST_ENTRIES = 5
DEPTH = 2 * MOST_ENTRIES  # of the root; a name and a link's target each have one `..` at most
FILES = {"a": b"1" * 600, "b": b"2" * 30_000, "c": b"3"}


class Member(NamedTuple):
    name: str
    kind: bytes = tarfile.REGTYPE
    target: str = ""
    size: int = 1
    headers: dict[str, str] = {}


paths = st.sampled_from(
    [
        *("a", "b", "a/b", "b/a", "a/b/c", "a/", "./a", ".", "", "é\udce9", "é\0", "x" * 300),
        *("mine", "a/mine", "b/mine", "..", "../mine", "a/../mine", OUTSIDE, f"{OUTSIDE}/mine"),
        *(".wh.a", "a/.wh.mine", "a/.wh..wh..opq", "../.wh.mine", ".wh..."),
    ]
)
kinds = st.sampled_from(
    [tarfile.REGTYPE, tarfile.SYMTYPE, tarfile.DIRTYPE, tarfile.LNKTYPE, tarfile.FIFOTYPE, b"Z"]
)
numbers = st.sampled_from(["0", "-1", "-512", "-1000000", "1e30", "9" * 30, "nan", "x", "0,1"])
header_names = st.sampled_from(
    ["size", "mtime", "SHIFTBOSS.gone", "GNU.sparse.map", "GNU.sparse.size", "GNU.sparse.realsize"]
)
members = st.builds(
    Member,
    paths,
    kinds,
    paths,
    st.sampled_from([1, 0, 30_000]),
    st.just({}) | st.dictionaries(header_names, numbers, max_size=1),
)


def tar_of(members, outside=""):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as archive:
        for member in members:
            entry = tarfile.TarInfo(member.name.replace(OUTSIDE, str(outside)))
            entry.type = member.kind
            entry.linkname = member.target.replace(OUTSIDE, str(outside))
            entry.size = member.size if entry.isreg() else 0
            entry.mode = 0o6777
            entry.pax_headers = member.headers
            archive.addfile(entry, io.BytesIO(b"x" * entry.size))
    return content.getvalue()


def unpack_workspace(tar, file, root):
    file.write_bytes(gzip.compress(tar, 1))
    root.mkdir()
    workspace_archive.unpack(file, root, LIMIT)


def unpack_image(tar, file, root):
    image_archive.unpack(docker_archive(file, [tar]), root, LIMIT)


@contextlib.contextmanager
def scratch():
    """Yields a path for an archive and one for its root. Checks that nothing else changes."""
    with tempfile.TemporaryDirectory() as folder:
        top = Path(folder, "top")
        root = top.joinpath(*"d" * DEPTH, "root")
        root.parent.mkdir(parents=True)
        (root.parent / "mine").write_text("mine")
        before = content_of(top)
        yield Path(folder, "archive"), root
        assert content_of(top, leave_out=root) == before


def content_of(folder, leave_out=None):
    """Returns each path below a folder with its bytes, its link's target, or None for a folder."""
    content = {}
    for entry in os.scandir(folder):
        if entry.path == str(leave_out):
            continue
        if entry.is_symlink():
            content[entry.name] = os.readlink(entry)
        elif entry.is_dir():
            below = content_of(entry, leave_out)
            content[entry.name] = None
            content |= {f"{entry.name}/{path}": value for path, value in below.items()}
        else:
            content[entry.name] = Path(entry).read_bytes()
            assert not entry.stat().st_mode & 0o6022, "set-uid, or open to others"
    return content


@pytest.fixture(autouse=True)
def _usual_umask():
    former = os.umask(0o022)
    yield
    os.umask(former)


@pytest.mark.parametrize("unpack", [unpack_workspace, unpack_image])
@cases(40)
@given(members=st.lists(members, max_size=MOST_ENTRIES))
@example(members=[Member("a", tarfile.SYMTYPE, OUTSIDE), Member("a/mine")])
@example(members=[Member("a", tarfile.SYMTYPE, "a"), Member("a", tarfile.DIRTYPE)])
@example(members=[Member("a", tarfile.SYMTYPE, "")])
@example(members=[Member("a", tarfile.DIRTYPE), Member("b", tarfile.LNKTYPE, "a")])
@example(members=[Member("x" * 300)])
@example(members=[Member("a", headers={"mtime": "1e30"})])
@example(
    members=[
        Member("a", tarfile.DIRTYPE, headers={"size": "-1000000"}),
        Member("b", size=2 * LIMIT),
    ]
)
def test_any_entries_stay_inside_the_root_and_under_the_limit(unpack, members):
    with scratch() as (file, root):
        with contextlib.suppress(BadInput):
            unpack(tar_of(members, root.parent), file, root)
        files = {path: data for path, data in content_of(root).items() if isinstance(data, bytes)}
        sizes = {(root / path).stat().st_ino: len(data) for path, data in files.items()}
        assert sum(sizes.values()) <= LIMIT


@pytest.mark.parametrize("unpack", [unpack_workspace, unpack_image])
@cases(5)
@given(start=st.sampled_from([0, 1536, 32256]), offset=st.integers(0, 147))
@example(start=1536, offset=0)
def test_a_damaged_header_is_not_taken_for_the_end(unpack, start, offset):
    tar = bytearray(layer(FILES))
    tar[start + offset] ^= 1
    with scratch() as (file, root), pytest.raises(BadInput):
        unpack(bytes(tar), file, root)


@pytest.mark.parametrize("unpack", [unpack_workspace, unpack_image])
def test_a_huge_header_is_not_read_into_memory(unpack):
    tar = tar_of([Member("a", headers={"comment": "x" * (2 << 20)})])
    with scratch() as (file, root), pytest.raises(BadInput, match="header"):
        unpack(tar, file, root)


PACKED = gzip.compress(layer(FILES), mtime=0)
# A workspace that seems to end after its first file, under the checksum of the whole.
ENDS_EARLY = gzip.compress(layer(FILES)[:1536].ljust(40960, b"\0"), mtime=0)[:-8] + PACKED[-8:]


@cases(40)
@given(damaged_bytes(st.just(PACKED)))
@example(ENDS_EARLY)
def test_a_damaged_workspace_is_whole_or_refused(packed):
    with scratch() as (file, root), contextlib.suppress(BadInput):
        file.write_bytes(packed)
        root.mkdir()
        workspace_archive.unpack(file, root, LIMIT)
        assert content_of(root) == FILES


@pytest.mark.parametrize("write", [docker_archive, oci_archive])
@cases(25)
@given(thousandths=st.integers(0, 999))
@example(thousandths=300)
def test_an_image_with_a_changed_byte_is_whole_or_refused(write, thousandths):
    with scratch() as (file, root), contextlib.suppress(BadInput):
        content = bytearray(write(file, [layer(FILES)]).read_bytes())
        content[len(content.rstrip(b"\0")) * thousandths // 1000] ^= 1
        file.write_bytes(content)
        image_archive.unpack(file, root, LIMIT)
        assert content_of(root) == FILES


names = st.binary(min_size=1, max_size=6).map(lambda name: name.translate(None, b"\0/"))
names = names.map(lambda name: os.fsdecode(b"n" + name)) | st.just("long" * 50)


@cases(20)
@given(st.dictionaries(names, st.none() | st.binary(max_size=600) | names, max_size=5))
def test_a_workspace_comes_back_as_it_was_packed(entries):
    with scratch() as (file, root):
        source = file.with_name("source")
        (source / "repo").mkdir(parents=True)
        for name, value in entries.items():
            path = source / "repo" / name
            if value is None:
                path.mkdir()
            elif isinstance(value, bytes):
                path.write_bytes(value)
            else:
                path.symlink_to(value)
        workspace_archive.pack(file, source, workspace_archive.walk(source, "repo"))
        root.mkdir()
        workspace_archive.unpack(file, root)
        assert content_of(root / "repo") == entries


LAYER = layer({"a": "1"})
CONFIG = {
    "architecture": ARCHITECTURE,
    "config": {"Env": ["A=b"]},
    "rootfs": {"diff_ids": [f"sha256:{hashlib.sha256(LAYER).hexdigest()}"]},
}
DOCKER = {"manifest.json": [{"Config": "config", "Layers": ["blobs/a/layer"]}], "config": CONFIG}
OCI = {
    "index.json": {"manifests": [{"digest": "a:image", "platform": {"os": "linux"}}]},
    "blobs/a/image": {"config": {"digest": "a:config"}, "layers": [{"digest": "a:layer"}]},
    "blobs/a/config": CONFIG,
}


def variables_of(documents):
    files = {
        name: document if isinstance(document, Link) else json.dumps(document)
        for name, document in documents.items()
    }
    with scratch() as (file, root):
        file.write_bytes(layer(files | {"blobs/a/layer": LAYER}))
        return image_archive.unpack(file, root, LIMIT)


@pytest.mark.parametrize("documents", [DOCKER, OCI])
def test_the_sample_images_are_accepted_before_they_are_damaged(documents):
    assert variables_of(documents) == ["A=b"]


@cases(50)
@given(damaged_json(st.sampled_from([DOCKER, OCI])))
@example(DOCKER | {"config": CONFIG | {"config": "a"}})
@example(DOCKER | {"config": CONFIG | {"config": {"Env": [None]}}})
@example(DOCKER | {"config": CONFIG | {"config": {"Env": ["A=\0"]}}})
@example(DOCKER | {"config": Link("config")})
def test_an_image_with_damaged_documents_gives_its_variables_or_is_refused(documents):
    with contextlib.suppress(BadInput):
        for variable in variables_of(documents):
            assert b"\0" not in variable.encode()
