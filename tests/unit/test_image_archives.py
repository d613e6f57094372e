import gzip
import os

import pytest

from adapters.environment.image_archive import unpack
from domain.errors import BadInput
from domain.sandbox.image_names import archive_path
from tests.support.images import HardLink, Link, docker_archive, layer, oci_archive


def unpacked(tmp_path, *layers, write=oci_archive):
    root = tmp_path / "root"
    unpack(write(tmp_path / "image.tar", [layer(one) for one in layers]), root, 10**6)
    files = (path for path in root.rglob("*") if path.is_file() and not path.is_symlink())
    return {str(path.relative_to(root)): path.read_text() for path in files}


@pytest.mark.parametrize("write", [oci_archive, docker_archive])
def test_later_layers_replace_remove_and_empty_what_is_below(tmp_path, write):
    lower = {"kept": "1", "changed": "1", "gone/a": "1", "emptied/old": "1", "emptied/sub/old": "1"}
    upper = {"changed": "2", ".wh.gone": "", "emptied/sub/new": "2", "emptied/.wh..wh..opq": ""}
    upper["same"] = HardLink("kept")
    assert unpacked(tmp_path, lower, upper, write=write) == {
        "kept": "1",
        "same": "1",
        "changed": "2",
        "emptied/sub/new": "2",
    }


def test_nothing_is_written_or_removed_outside_the_root(tmp_path):
    (tmp_path / "victim").write_text("mine")
    links = {"out": Link(str(tmp_path)), "up": Link("../../..")}
    entries = {
        "out/victim": "a",
        "up/.wh.victim": "",
        "../victim": "b",
        "/whole": "c",
        ".wh...": "",
    }
    inside = str(tmp_path / "victim").lstrip("/")
    assert unpacked(tmp_path, links, entries) == {inside: "a", "victim": "b", "whole": "c"}
    assert (tmp_path / "victim").read_text() == "mine"


def test_a_hard_link_cannot_reach_a_file_of_the_machine(tmp_path):
    (tmp_path / "victim").write_text("mine")
    with pytest.raises(BadInput, match="a link to a file that it lacks"):
        unpacked(tmp_path, {"out": Link(str(tmp_path)), "stolen": HardLink("out/victim")})


def test_a_compressed_archive_gives_its_variables(tmp_path):
    archive = docker_archive(tmp_path / "image.tar", [layer({"a": "1"})], ["A=b=c"])
    archive.write_bytes(gzip.compress(archive.read_bytes()))
    assert unpack(archive, tmp_path / "root", 10**6) == ["A=b=c"]


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda path: path.write_text("FROM scratch"), "no whole OCI or Docker archive"),
        (lambda path: path.write_bytes(layer({"bin/sh": "x"})), "it has no index.json"),
        (lambda path: os.truncate(oci_archive(path, [layer({})]), 1500), "no whole OCI"),
        (lambda path: oci_archive(path, [], architecture="s390x"), "it is for s390x"),
        (lambda path: docker_archive(path, [b"\x28\xb5\x2f\xfd"]), "compressed with zstd"),
        (lambda path: oci_archive(path, [layer({"a": "x" * 2000})]), "limits.snapshot_bytes"),
        (lambda path: oci_archive(path, [layer({"a": "x", "a/b": "x"})]), "no whole OCI"),
        (lambda path: oci_archive(path, [layer({"a": Link("a"), "a/b": "x"})]), "form a circle"),
    ],
)
def test_a_bad_archive_is_refused_with_the_cause(tmp_path, make, reason):
    make(tmp_path / "image.tar")
    with pytest.raises(BadInput, match=reason):
        unpack(tmp_path / "image.tar", tmp_path / "root", 1000)


@pytest.mark.parametrize(
    ("write", "old", "new", "reason"),
    [
        (docker_archive, b"the file", b"THE FILE", "layer 0/layer.tar does not match its digest"),
        (docker_archive, b"diff_ids", b"DIFF_IDS", "one digest for each layer"),
        (oci_archive, b"A=the config", b"A=THE CONFIG", "blobs/sha256/.* does not match"),
        (oci_archive, b"tar+gzip", b"TAR+GZIP", "blobs/sha256/.* does not match"),
    ],
)
def test_a_changed_layer_config_or_manifest_is_refused(tmp_path, write, old, new, reason):
    archive = write(tmp_path / "image.tar", [layer({"a": "the file"})], ["A=the config"])
    archive.write_bytes(archive.read_bytes().replace(old, new))
    with pytest.raises(BadInput, match=reason):
        unpack(archive, tmp_path / "root", 1000)


def test_a_path_is_told_from_a_name():
    names = ["node:22", "ghcr.io/org/app@sha256:ab", "localhost:5000/app"]
    assert [archive_path(name) for name in names] == [None] * 3
    paths = ["/srv/app", "./app", "~/app", "images/app.tar", "oci-archive:app"]
    assert [archive_path(path) for path in paths] == [*paths[:-1], "app"]
