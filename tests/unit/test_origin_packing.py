"""Packing an origin on this machine as deliveries pile up."""

import pytest

from adapters.git import origin_packing
from adapters.git.origin import Origin
from tests.support.repos import Repo


@pytest.mark.parametrize(
    ("bare", "setting", "is_packed"),
    [
        (True, (), True),
        (False, (), True),
        (False, ("gc.auto", "0"), False),
        (True, ("receive.autogc", "false"), False),
    ],
)
async def test_many_loose_branches_are_packed_and_nothing_is_lost(
    tmp_path, monkeypatch, bare, setting, is_packed
):
    monkeypatch.setattr(origin_packing, "_MOST_LOOSE_BRANCHES", 2)
    origin = Repo.make(tmp_path / "checkout")
    mirror = origin.clone(tmp_path / "mirror.git", "--bare")
    if bare:
        origin = origin.clone(tmp_path / "origin.git", "--bare")
    if setting:
        origin.git("config", *setting)
    unreachable = origin.git("commit-tree", "-m", "Dropped", "HEAD^{tree}")
    commit = mirror.git("commit-tree", "-m", "Work", "-p", "HEAD", "HEAD^{tree}")
    git_folder = origin.path if bare else origin.path / ".git"

    names = ["task/a", "task/b", "task/c"]
    for name in names:
        await Origin(str(origin)).push(mirror.path, commit, name)

    assert (git_folder / "refs/heads/task/a").exists() is not is_packed
    assert (git_folder / "objects" / commit[:2] / commit[2:]).exists() is not is_packed
    assert [origin.tip(name) for name in names] == [commit] * 3
    assert origin.git("cat-file", "-t", unreachable) == "commit"
