"""The agent contract's task routes and git remote."""

import gzip
import os

import pytest

from tests.support.repos import CHECK, FIX, Repo, git
from tests.support.waiting import processes_of


@pytest.mark.parametrize("path", ["agent/task", "contracts/agent/agent/task", "/agent//task"])
def test_an_agent_reads_its_task(stack, agent, path):
    answer = agent.http.get(
        f"{stack.url}/{path}", headers={"Content-Type": "application/json"}
    ).json()
    assert answer == {
        "status": "Running",
        "description": stack.http.get(stack.at(agent.task, "/prompt")).text,
        "git_user_name": "Shiftboss",
        "git_user_email": "shiftboss@localhost",
        "git_repo_url": f"{stack.url}/git/{agent.task['alias']}.git",
        "git_branch": agent.task["branch"],
    }


def test_an_agent_that_speaks_only_the_contract_is_verified(stack, repo, new_agent, tmp_path):
    agent = new_agent(stack, checks=[CHECK])
    git(tmp_path, "clone", "--branch", agent.task["branch"], agent.git_url, "clone")
    clone = Repo(tmp_path / "clone")
    commit = clone.commit({"answer.py": "ANSWER = 42\n"})
    clone.git("push")
    done = agent.http.post("agent/task/complete", json={"description": "Mended it"})
    assert (done.status_code, done.content) == (200, b"")
    task = stack.finish(agent.task)  # though its process never exits
    assert (task["receipt"]["verdict"], task["receipt"]["summary"]) == ("verified", "Mended it")
    assert (repo.tip(task["branch"]), processes_of(task)) == (commit, [])


@pytest.mark.parametrize(
    ("reason", "attempts"),
    [("TaskIssues", 1), ("ProblemSolving", 1), (None, 1), ("TechnicalIssues", 2)],
)
def test_only_a_technical_failure_is_retried(stack, new_agent, reason, attempts):
    agent = new_agent(stack, then='echo "$SHIFTBOSS_MESSAGE"')
    assert (
        agent.http.post(
            "agent/task/fail", json={"reason": reason, "description": "It is hard"}
        ).status_code
        == 200
    )
    agent.gate.open()
    task = stack.finish(agent.task)
    assert (task["attempt"], task["state"]) == (
        attempts,
        "failed" if attempts == 1 else "completed",
    )
    assert "It is hard" in (task["error"] or stack.log(task))


def test_a_claim_outranks_the_exit_status_and_is_taken_once(stack, new_agent):
    agent = new_agent(stack, then="exit 1")
    assert agent.http.post("agent/task/complete", json={"description": "Done"}).status_code == 200
    assert agent.http.post("agent/task/fail", json={"description": "Or not"}).status_code == 400
    agent.gate.open()
    assert stack.finish(agent.task)["state"] == "completed"


def test_a_bad_claim_is_400_and_changes_nothing(stack, agent):
    for body in (
        b"{",
        b"",
        b"[]",
        b'{"description": 5}',
        b'{"description": "x", "reason": "Bored"}',
    ):
        assert agent.http.post("agent/task/fail", content=body).status_code == 400
    assert stack.get(agent.task)["state"] == "running"


def test_a_token_dies_with_its_attempt(stack, agent, tmp_path):
    url = agent.git_url
    stack.steer(agent.task, "abort")
    stack.finish(agent.task)
    stack.steer(agent.task, "retry")
    agent.gate.wait(times=2)
    assert agent.http.get("agent/task").status_code == 401
    for path in ("agent/task/complete", "agent/task/fail", "chat/completions"):
        assert agent.http.post(path, json={"description": "late"}).status_code == 401
    assert git(tmp_path, "ls-remote", url, check=False).returncode


def test_git_asks_for_credentials_and_speaks_protocol_v2(stack, agent):
    refs = f"git/{agent.task['alias']}.git/info/refs?service=git-upload-pack"
    challenge = stack.http.get(f"{stack.url}/{refs}")
    assert (challenge.status_code, challenge.headers["WWW-Authenticate"].split()[0]) == (
        401,
        "Basic",
    )
    v2 = {"Git-Protocol": "version=2"}
    answer = agent.http.get(refs, headers=v2)
    assert answer.headers["Content-Type"] == "application/x-git-upload-pack-advertisement"
    assert answer.content.startswith(b"000eversion 2\n")
    assert agent.http.get(refs).content.startswith(b"001e# service=git-upload-pack\n0000")
    listing = agent.http.post(
        f"git/{agent.task['alias']}.git/git-upload-pack",
        content=gzip.compress(b"0014command=ls-refs\n0000"),
        headers=v2 | {"Content-Encoding": "gzip"},
    )
    assert agent.task["branch"] in listing.text


def test_a_token_sees_only_its_own_task(stack, repo, new_agent, tmp_path):
    other = stack.run(FIX, repo)
    agent = new_agent(stack)
    listed = git(tmp_path, "ls-remote", agent.git_url).split()[1::2]
    assert set(listed) == {"HEAD", "refs/heads/main", f"refs/heads/{agent.task['branch']}"}
    pushable = agent.http.get(f"git/{agent.task['alias']}.git/info/refs?service=git-receive-pack")
    assert (pushable.status_code, other["receipt"]["commit"] in pushable.text) == (200, False)
    assert (
        agent.http.get(f"git/{other['alias']}.git/info/refs?service=git-upload-pack").status_code
        == 403
    )


def test_a_token_pushes_only_to_its_own_branch(stack, agent, tmp_path):
    git(tmp_path, "clone", agent.git_url, "clone")
    clone, own = Repo(tmp_path / "clone"), agent.task["branch"]
    clone.commit({"big": os.urandom(3_000_000)})  # past the size at which git sends chunks
    before = clone.git("ls-remote")
    for refspecs in (
        ["HEAD:main"],
        ["HEAD:refs/tags/v9"],
        [f"HEAD:{own}-2"],
        [f":{own}"],
        [f"HEAD:{own}", "HEAD:x"],
    ):
        refused = clone.git("push", "origin", *refspecs, check=False)
        assert f"this token can only update {own}" in refused.stderr
    assert clone.git("ls-remote") == before
    clone.git("push")
    git(tmp_path, "clone", "--depth=1", agent.git_url, "again")
    assert Repo(tmp_path / "again").tip() == clone.tip()


def test_a_push_that_outlasts_its_attempt_is_refused(stack, repo, agent, tmp_path):
    git(tmp_path, "clone", agent.git_url, "clone")
    clone = Repo(tmp_path / "clone")
    command = (
        f"{repo.tip()} {clone.commit({'late': ''})} "
        f"refs/heads/{agent.task['branch']}\0report-status"
    ).encode()
    clone.git("repack", "-ad")
    pack = next(clone.path.glob(".git/objects/pack/*.pack")).read_bytes()

    def slowly():
        yield b"%04x%s0000" % (len(command) + 4, command) + pack[:20]
        stack.steer(agent.task, "abort")
        stack.finish(agent.task)
        yield pack[20:]

    assert (
        agent.http.post(
            f"git/{agent.task['alias']}.git/git-receive-pack", content=slowly()
        ).status_code
        == 401
    )
    assert stack.diff(agent.task) == ""


@pytest.mark.parametrize("body", [b"", b"zzzz", b"0009hello0000", b"0032"])
def test_a_push_that_is_not_one_is_400(agent, body):
    assert (
        agent.http.post(f"git/{agent.task['alias']}.git/git-receive-pack", content=body).status_code
        == 400
    )
