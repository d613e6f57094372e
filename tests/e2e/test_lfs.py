"""Git LFS in a real sandbox, and on an SSH host that has no git-lfs."""

import pytest

from tests.support.repos import ENVIRONMENT
from tests.support.tools import from_conda_forge, with_sandbox


@pytest.mark.slow
@pytest.mark.parametrize("place", ["sandbox", "host"])
def test_lfs_content_reaches_the_agent_and_comes_back(new_stack, repo, request, monkeypatch, place):
    variables = with_sandbox(from_conda_forge("git-lfs", "3.7"))
    monkeypatch.setitem(ENVIRONMENT, "PATH", variables["PATH"])
    repo.git("lfs", "install", "--local")
    repo.commit({".gitattributes": "*.bin filter=lfs -text\n", "old.bin": "old\n"})
    config = "[orchestrator]\nmax_retries = 0\n"
    if place == "host":
        variables["SHIFTBOSS_SANDBOX"] = "none"  # the host has no bubblewrap either
        config += "max_running = 0\n" + request.getfixturevalue("sshd").config()
    stack = new_stack(config, **variables).up()

    script = "set -e; cat old.bin old.bin > new.bin; git add -A; git commit -qm New; git push -q"
    task = stack.run(script, repo, checks=["cat old.bin new.bin"])
    assert task["error"] is None
    assert (task["receipt"]["files"], task["receipt"]["warnings"]) == (["new.bin"], [])
    assert task["receipt"]["checks"][0]["output"].split() == ["old"] * 3
    repo.git("switch", task["branch"])
    assert (repo.path / "new.bin").read_text() == "old\nold\n"
