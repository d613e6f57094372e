"""What is read of an agent's `.git` folder when a part of it is damaged."""

import pytest

from adapters.git import clone_state
from tests.support.repos import Repo


@pytest.mark.parametrize("location", [b"\0" * 40, b"loop/.git"], ids=["zeros", "symlink-loop"])
def test_a_damaged_worktree_does_not_hide_the_other_work(tmp_path, location):
    repo = Repo.make(tmp_path / "clone")
    for name in ("damaged", "whole"):
        repo.git("worktree", "add", "-b", name, f"../{name}")
    entry = repo.path / ".git" / "worktrees" / "damaged"
    (entry / "loop").symlink_to("loop")
    (entry / "gitdir").write_bytes(location)

    state = clone_state.read(repo.path / ".git")

    assert state.head == repo.tip()
    assert state.branches.keys() == {"main", "damaged", "whole"}
    assert [worktree.name for worktree in state.worktrees] == ["whole"]
