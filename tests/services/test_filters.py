"""Files under a git filter: Git LFS, and filters that encrypt."""

import hashlib
import io
import os
import shutil

import pytest

from adapters.git import lfs
from adapters.git.mirror import Mirror
from adapters.git.prune import prune
from tests.support.repos import ENVIRONMENT, FIX
from tests.support.tools import from_conda_forge

ADD_SECRET = "mkdir -p secrets; echo hunter2 > secrets/new"
COMMIT = "git add -A; git commit -qm work"


@pytest.mark.parametrize(
    "script",
    [
        ADD_SECRET,
        "echo hunter2 >> secrets/old",
        f"{ADD_SECRET}; rm .gitattributes; {COMMIT}; git push -q",
        "echo 'key filter=sops' >> .gitattributes; echo hunter2 > key",
    ],
)
def test_a_file_that_should_be_encrypted_is_rejected_and_never_delivered(stack, repo, script):
    repo.commit({".gitattributes": "secrets/** filter=git-crypt\n", "secrets/old": b"\0GITCRYPT\0"})
    task = stack.run(f"if [ $SHIFTBOSS_ATTEMPT = 1 ]; then {script}; fi; {FIX}", repo, title="x")
    assert "encrypt" in task["attempts"][0]["error"]
    assert (task["state"], "hunter2" in repo.everything()) == ("completed", False)


def test_a_secret_is_dropped_from_history_and_an_encrypted_file_can_move(stack, repo):
    repo.commit({"secrets/.gitattributes": "[no]* filter=crypt\n", "secrets/old": "U2FsdGVk"})
    script = f"{ADD_SECRET}; {COMMIT}; rm secrets/new; mv secrets/old secrets/older"
    task = stack.run(script, repo, title="x")
    assert (task["state"], task["attempt"]) == ("completed", 1)
    assert "secrets/older" in repo.files(task["branch"])
    assert "hunter2" not in repo.everything()


def test_a_filter_that_only_an_intermediate_commit_has_counts(stack, repo):
    add = "echo 'key filter=sops' > .gitattributes; echo hunter2 > key"
    task = stack.run(f"{add}; {COMMIT}; rm key .gitattributes; {FIX}", repo, title="x")
    assert (task["receipt"]["files"], "hunter2" in repo.everything()) == (["answer.py"], False)


def test_a_plain_file_cannot_be_moved_under_an_encrypting_filter(stack, repo):
    repo.commit({".gitattributes": "secrets/** filter=git-crypt\n", "key": "plain", "empty": ""})
    script = "mkdir secrets; cp key empty secrets"
    task = stack.run(f"if [ $SHIFTBOSS_ATTEMPT = 1 ]; then {script}; fi", repo)
    assert "cannot do: secrets/key." in task["attempts"][0]["error"]
    assert repo.files(task["branch"]) - repo.files("main") == {"secrets/empty"}


def test_merge_refuses_clear_text_under_a_filter_that_the_base_has_gained(new_in_process, repo):
    stack = new_in_process(f'[repos.app]\nurl = "{repo}"\ndeliver = "none"').up()
    task = stack.run(f"[ $SHIFTBOSS_ATTEMPT != 1 ] || {{ {ADD_SECRET}; }}; {FIX}", "app", title="x")
    repo.commit({".gitattributes": "secrets/** filter=git-crypt\n"})
    assert "secrets/new" in str(stack.steer(task, "merge", status=409))
    stack.steer(task, "retry")
    assert stack.steer(stack.finish(task), "merge")["receipt"]["files"] == ["answer.py"]
    assert "hunter2" not in repo.everything()


def test_a_new_lfs_file_is_said_to_be_whole_if_the_server_has_no_lfs(stack, repo, monkeypatch):
    monkeypatch.setattr(lfs, "is_installed", lambda: False)
    repo.commit({".gitattributes": "*.bin filter=lfs -text\n"})
    assert "new.bin (lfs)" in str(stack.run("echo new > new.bin", repo)["receipt"]["warnings"])


def test_another_filter_is_said_not_to_have_run(stack, repo):
    repo.commit({".gitattributes": "*.ipynb filter=nbstripout\n"})
    task = stack.run("echo {} > a.ipynb", repo)
    assert task["state"] == "completed"
    assert "a.ipynb (nbstripout)" in task["receipt"]["warnings"][0]


@pytest.fixture
def lfs_path():
    return f"{from_conda_forge('git-lfs', '3.7')}{os.pathsep}{os.environ['PATH']}"


@pytest.fixture
def with_lfs(new_in_process, repo, monkeypatch, lfs_path):
    """A server that has git-lfs. The repo keeps `old.bin` in LFS."""
    monkeypatch.setitem(ENVIRONMENT, "PATH", lfs_path)
    repo.git("lfs", "install", "--local")
    repo.commit({".gitattributes": "*.bin filter=lfs -text\n", "old.bin": "old content\n"})
    return new_in_process("[orchestrator]\nmax_retries = 0", PATH=lfs_path).up()


def lfs_content(repo, ref, name):
    oid = repo.read(ref, name).split()[3].removeprefix("sha256:")
    (stored,) = repo.path.glob(f"**/lfs/objects/*/*/{oid}")
    return stored.read_text()


@pytest.mark.parametrize(
    "then",
    [
        "true",
        f"git lfs install > /dev/null; {COMMIT}; git push -q > /dev/null 2>&1; git lfs pull",
        f"PATH={os.defpath}; rm -f .git/hooks/*; touch old.bin; {COMMIT}",
    ],
    ids=["uncommitted", "pushed", "host-without-lfs"],
)
def test_agent_checks_and_origin_all_get_the_lfs_content(with_lfs, repo, then):
    script = f"set -e; cat old.bin; git status -s; echo new content > new.bin; {then}"
    task = with_lfs.run(script, repo, title="x", checks=["cat old.bin new.bin; git status -s"])
    assert (task["error"], with_lfs.log(task)) == (None, "old content\n")
    receipt = task["receipt"]
    assert (receipt["files"], receipt["warnings"]) == (["new.bin"], [])
    assert receipt["checks"][0]["output"].splitlines() == ["old content", "new content"]
    assert lfs_content(repo, task["branch"], "new.bin") == "new content\n"
    assert "new content" not in repo.everything()


def test_a_retry_can_merge_the_lfs_content_of_a_newer_base(with_lfs, repo):
    task = with_lfs.run(f"git merge -q --no-edit origin/main; cat old.bin; {FIX}", repo)
    repo.commit({"old.bin": "newer content\n"})
    with_lfs.steer(task, "retry")
    assert with_lfs.finish(task)["receipt"]["files"] == ["answer.py"]
    assert with_lfs.log(task).endswith("newer content\n")


def test_a_retry_gets_the_lfs_content_of_kept_work(with_lfs, repo):
    side_work = f"git switch -qc side; echo aside > new.bin; {COMMIT}; git switch -q -; {FIX}"
    task = with_lfs.run(f'eval "${{SHIFTBOSS_MESSAGE:-{side_work}}}"', repo, title="x")
    with_lfs.steer(task, "retry", "git merge -q --no-edit origin/kept/1-side; cat new.bin")
    assert with_lfs.finish(task)["error"] is None
    assert with_lfs.log(task).endswith("aside\n")
    assert lfs_content(repo, task["branch"], "new.bin") == "aside\n"


def test_lfs_content_is_sent_though_the_origin_has_its_commit(with_lfs, repo):
    hook = repo.hook("pre-receive", "exit 1")
    task = with_lfs.run("echo new content > new.bin", repo)
    hook.unlink()
    shutil.rmtree(repo.path / ".git" / "lfs")
    (mirror,) = with_lfs.data.glob("mirrors/*.git")
    repo.git("fetch", mirror, f"{task['receipt']['commit']}:refs/heads/a-look")
    with_lfs.steer(task, "retry")
    assert lfs_content(repo, with_lfs.finish(task)["branch"], "new.bin") == "new content\n"


def test_merge_puts_the_lfs_content_in_a_checkout(with_lfs, repo):
    task = with_lfs.run("echo changed > old.bin", repo)
    with_lfs.steer(task, "merge")
    assert ((repo.path / "old.bin").read_text(), repo.git("status", "-s")) == ("changed\n", "")


def test_an_agents_settings_do_not_steer_where_lfs_content_goes(with_lfs, repo, tmp_path):
    origin = repo.clone(tmp_path / "bare", "--bare")
    decoy = repo.clone(tmp_path / "decoy", "--bare")
    script = f"""
        for file in .lfsconfig .git/config; do git config -f $file lfs.url file://{decoy}; done
        echo new content > new.bin
    """
    task = with_lfs.run(script, origin, checks=["grep -q content new.bin"])
    assert lfs_content(origin, task["branch"], "new.bin") == "new content\n"
    assert not (decoy.path / "lfs").exists()
    assert task["receipt"]["warnings"][0].endswith("only pointers: old.bin.")


def test_lfs_content_that_is_false_or_holds_the_token_is_not_published(with_lfs, repo):
    oid = hashlib.sha256(b"true\n").hexdigest()
    forged = f"echo true > a.bin; {COMMIT}; echo fake > .git/lfs/objects/{oid[:2]}/{oid[2:4]}/{oid}"
    task = with_lfs.run(f"{forged}; rm a.bin; git show HEAD:a.bin > a.bin", repo)
    assert "cannot be published: a.bin" in task["error"]
    task = with_lfs.run(f"env > leak.bin; {FIX}", repo)
    assert (task["receipt"]["files"], task["receipt"]["left_out"]) == (["answer.py"], ["leak.bin"])
    assert len(list(repo.path.glob(".git/lfs/objects/*/*/*"))) == 1


async def test_pruning_keeps_only_the_lfs_content_that_a_commit_points_to(with_lfs, repo):
    with_lfs.cleaned_up(with_lfs.create("echo new > new.bin", repo))
    (mirror,) = map(Mirror, with_lfs.data.glob("mirrors/*.git"))
    mirror.lfs.add(io.BytesIO(b"unused"))
    await prune(mirror, [], grace_seconds=-10)
    kept = {path.read_text() for path in mirror.lfs.folder.glob("objects/*/*/*")}
    assert kept == {"old content\n", "new\n"}


@pytest.mark.slow
def test_lfs_content_goes_to_and_from_gitea_with_the_forges_token(new_in_process, gitea, lfs_path):
    project = gitea.new_project({".gitattributes": "*.bin filter=lfs -text\n"})
    config = f'{gitea.config(0)}[repos.app]\nurl = "{project.url}"\nbranch = "x/{{slug}}"\n'
    script = "echo content > new.bin; git config -f .lfsconfig lfs.url http://127.0.0.1:1/lfs"
    stack = new_in_process(config, PATH=lfs_path).up()
    task = stack.run(script, "app", title="Add")
    assert (task["error"], project.pulls()[0]["branch"]) == (None, "x/add")
    stack.close()

    other = new_in_process(config, PATH=lfs_path).up()
    assert other.log(other.run("cat new.bin", "app", base="x/add")) == "content\n"
