"""Noticing that a file has grown, or that a tree has changed."""

import asyncio
import os

import pytest

from adapters import file_changes
from adapters.concurrency import alongside
from adapters.file_changes import has_changed_since, until_size_differs
from tests.support.waiting import eventually


async def test_each_waiter_hears_only_of_its_own_file(tmp_path, monkeypatch):
    monkeypatch.setattr(file_changes, "_POLL_SECONDS", 0.001)
    (tmp_path / "file").write_text("abc")
    async with alongside(until_size_differs(tmp_path / "later", 0)) as later:
        assert await until_size_differs(tmp_path / "file", 0) == 3
        with pytest.raises(NotADirectoryError):
            await until_size_differs(tmp_path / "file" / "below", 0)
        assert not later.done()
        (tmp_path / "later").write_text("a")
        assert await later == 1


async def test_waiting_works_again_after_the_last_waiter_was_cancelled(tmp_path, monkeypatch):
    monkeypatch.setattr(file_changes, "_POLL_SECONDS", 0.001)
    async with alongside(until_size_differs(tmp_path / "missing", 0)):
        await asyncio.sleep(0)
    assert await until_size_differs(tmp_path / "missing", 5) == 0


CHANGES = {
    "an edit": (lambda root: (root / "deep/file").write_text("new"), True),
    "an old date": (lambda root: os.utime(root / "deep/file", (0, 0)), True),
    "a mode": (lambda root: (root / "deep/file").chmod(0o755), True),
    "a removal": (lambda root: (root / "deep/file").unlink(), True),
    "a removal at the top": (lambda root: (root / "link").unlink(), True),
    "a read": (lambda root: (root / "deep/file").read_text(), False),
    "a skipped folder": (lambda root: (root / "skipped/file").touch(), False),
    "behind a link": (lambda root: (root / "link/file").touch(), False),
}


@pytest.mark.parametrize(("change", "counts"), CHANGES.values(), ids=CHANGES)
def test_what_counts_as_a_change_of_a_tree(tmp_path, change, counts):
    root = tmp_path / "root"
    for folder in ("root/deep", "root/skipped", "outside"):
        (tmp_path / folder).mkdir(parents=True)
    (root / "deep/file").write_text("old")
    (root / "link").symlink_to(tmp_path / "outside")

    def file_time():
        (tmp_path / "clock").touch()
        return (tmp_path / "clock").stat().st_ctime

    made_at = file_time()
    eventually(lambda: file_time() > made_at)
    moment = file_time()
    change(root)
    assert has_changed_since(root, moment, [root / "skipped"]) is counts
