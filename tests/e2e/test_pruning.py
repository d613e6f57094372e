"""Retention prunes the mirror."""

import os
import time

from tests.support.files import find_below
from tests.support.repos import FIX, Repo
from tests.support.waiting import eventually


def test_pruning_keeps_what_a_row_or_a_ref_names_and_removes_the_rest(new_stack, repo):
    stack = new_stack("").up()
    rewrite = (
        "git add -A; git commit -qm Junk; git push -q; git reset -q --hard HEAD^; git push -qf"
    )
    old = stack.cleaned_up(stack.create(f"echo drop''ped > junk; {rewrite}; {FIX}", repo))
    stack.cli("down")
    (mirror,) = map(Repo, stack.data.glob("mirrors/*.git"))
    assert "dropped" in mirror.everything()
    long_ago = time.time() - 3 * 86400
    for path in find_below(mirror.path, "*"):
        os.utime(path, (long_ago, long_ago), follow_symlinks=False)
    for ref in find_below(mirror.path / "refs/namespaces", "*"):
        if ref.is_file():
            ref.unlink()  # as when they have expired
    fresh = mirror.git("hash-object", "-w", repo.path / ".git/config")
    stack.up()
    eventually((mirror.path / "pruned").exists)
    assert ("dropped" in mirror.everything(), mirror.git("cat-file", "-t", fresh)) == (
        False,
        "blob",
    )
    assert "+ANSWER = 42" in stack.diff(old)
    assert stack.run(FIX, repo)["state"] == "completed"
