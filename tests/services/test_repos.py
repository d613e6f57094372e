"""Any repo that git can clone, and the settings that go with one."""

import pytest

from tests.support.repos import ANSWER, CHECK, FIX, Repo

POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:{}\nsize 9\n"


def test_a_base_that_moves_meanwhile_stays_out_of_the_diff(stack, repo, gate):
    task = stack.create(f"{gate}; git pull -q origin main; {FIX}", repo)
    gate.wait()
    repo.commit({"later.txt": "later"})
    stack.run("true", repo)  # brings the new base into the mirror
    gate.open()
    assert stack.finish(task)["receipt"]["files"] == ["answer.py"]
    assert "later" not in stack.diff(task)
    assert repo.git("diff", "--name-only", f"main...{task['branch']}") == "answer.py"


def test_the_base_is_looked_up(stack, tmp_path):
    assert stack.run(FIX, Repo.make(tmp_path / "origin", branch="trunk"))["base"] == "trunk"


def test_a_branch_with_a_unicode_line_separator_in_its_name_does_no_harm(stack, repo):
    repo.git("branch", "one\u2028two")
    assert stack.run(FIX, repo)["state"] == "completed"


def test_a_head_that_names_no_branch_needs_a_clear_choice(stack, repo):
    repo.git("symbolic-ref", "HEAD", "refs/heads/gone")
    assert stack.run(FIX, repo)["base"] == stack.run(FIX, repo)["base"] == "main"
    repo.git("branch", "develop", "main")
    task = stack.run("echo started", repo)
    assert (task["state"], stack.log(task)) == ("failed", "")
    assert "--base: develop, main" in task["error"]
    assert stack.run(FIX, repo, base="develop")["state"] == "completed"


def test_a_branch_called_task_is_an_error_before_the_agent_starts(stack, repo):
    repo.git("branch", "task")
    task = stack.run("echo started", repo)
    assert (task["state"], stack.log(task)) == ("failed", "")
    assert "git branch -m task" in task["error"]


def test_a_tag_or_a_commit_can_be_the_base(stack, repo):
    old = repo.tip()
    repo.git("tag", "-a", "v1", "-m", "One")
    repo.commit({"later.txt": ""})
    for base in (old, "v1", old[:10]):
        task = stack.run(f"git describe; {FIX}", repo, base=base)
        assert (task["base_commit"], stack.log(task)) == (old, "v1\n")
    assert "not a branch" in stack.steer(task, "merge", status=409)["detail"]


@pytest.mark.parametrize("base", ["nope", "1234567", "1" * 40, "--upload-pack=x"])
def test_an_unknown_base_is_named(stack, repo, base):
    assert f"`{base}` is not in the repo" in stack.run(FIX, repo, base=base)["error"]


def _shallow(repo, path):
    repo.commit({"second": ""})
    return repo.clone(path, "--depth=1")


def _worktree(repo, path):
    repo.git("worktree", "add", "-b", "feature", path)
    return Repo(path)


def _detached(repo, path):
    repo.git("checkout", "--detach")
    return repo


@pytest.mark.parametrize(
    "make",
    [
        _shallow,
        _worktree,
        _detached,
        pytest.param(lambda repo, path: repo.clone(path, "--bare"), id="bare"),
        pytest.param(
            lambda repo, path: Repo.make(path, options=["--object-format=sha256"]), id="sha256"
        ),
        pytest.param(
            lambda repo, path: Repo.make(path / 'it\'s -a "répo": #1', branch="rel/é"),
            id="odd-names",
        ),
    ],
)
def test_unusual_repos_work(stack, repo, tmp_path, make):
    origin = make(repo, tmp_path / "unusual")
    task = stack.run(
        f"set -e; {FIX}; git commit -qam fix; git push -q; touch more", origin, checks=[CHECK]
    )
    assert task["state"] == "completed", task["error"]
    assert origin.tip(task["branch"]) == task["receipt"]["commit"]


def test_an_empty_repo_gets_its_first_commits(stack, tmp_path):
    repo = Repo.make(tmp_path / "empty", files=None, branch="trunk")
    for task in [stack.run(f"touch {name}", repo) for name in "ab"]:
        stack.steer(task, "merge")
    assert (repo.files("trunk"), repo.git("status", "--porcelain")) == ({"a", "b"}, "")


def test_a_task_with_no_repo_gets_a_new_one(stack):
    task = stack.run("ls; echo hello > greeting")
    assert (task["state"], stack.log(task)) == ("completed", "")
    assert Repo(task["repo"]).read(task["branch"], "greeting") == "hello"


def test_many_tasks_keep_the_mirror_whole_as_it_is_compacted(stack, repo):
    tasks = [
        stack.create(f"mkdir {n}; for i in $(seq 14); do echo {n}$i > {n}/$i; done; git fsck", repo)
        for n in range(16)
    ]
    assert [len(stack.finish(task)["receipt"]["files"]) for task in tasks] == [14] * 16
    assert all(stack.diff(task).count("new file") == 14 for task in tasks)


def test_set_up_runs_before_the_agent_and_before_the_checks(stack, repo):
    repo.commit({".gitignore": "deps/\n"})
    setup = (
        "mkdir deps; echo lib > deps/lib; echo lock > generated.lock; "
        "echo '# built' >> test_answer.py"
    )
    task = stack.run(
        f"set -e; cat deps/lib; {FIX}; git add -A; git commit -qam fix",
        repo,
        setup=setup,
        checks=["test -e deps/lib"],
    )
    assert (task["receipt"]["verdict"], task["receipt"]["files"]) == ("verified", ["answer.py"])


def test_a_failed_set_up_fails_the_task_at_once(stack, repo):
    task = stack.run("echo started", repo, setup="echo no compiler; exit 4")
    assert (task["state"], task["attempt"], stack.log(task)) == ("failed", 1, "no compiler\n")
    assert "set-up" in task["error"]


def test_an_agent_that_breaks_the_set_up_gets_to_mend_it(stack, repo):
    script = f"if [ $SHIFTBOSS_ATTEMPT = 1 ]; then touch broken; else rm broken; {FIX}; fi"
    task = stack.run(script, repo, setup="test ! -e broken", checks=[CHECK])
    assert (task["state"], task["attempt"]) == ("completed", 2)
    assert task["receipt"]["warnings"][0].startswith("The agent started without its set-up")


def test_a_configured_repos_settings_apply(new_in_process, repo):
    repo.write({"conf/secrets.json": "hunter2"})
    stack = new_in_process("""
        [orchestrator]
        default_repo = "app"
        default_agent = "shell"
        [repos.app]
        url = "../origin"
        setup = 'echo "setup $BOTH $ONLY"; echo x >> ~/.npm/runs; echo x >> target/runs'
        checks = ['test "$BOTH$ONLY" = both && grep -q hunter2 conf/secrets.json']
        copy = ["conf/secrets.json"]
        env = { BOTH = "both" }
        setup_env = { ONLY = "only" }
        cache = ["~/.npm", "target"]
        deliver = "none"
    """).up()
    script = f'echo "agent $BOTH $ONLY"; cat ~/.npm/runs target/runs | wc -l; {FIX}'
    first = stack.run(script, agent=None)
    assert (first["receipt"]["verdict"], first["receipt"]["files"]) == ("verified", ["answer.py"])
    assert stack.log(first) == "setup both only\nagent both \n2\n"
    assert repo.branches() == {"main"}

    second = stack.run(f"{script}; git add -f conf; git commit -qam all", repo)
    assert stack.log(second).endswith("\n4\n")
    stack.steer(second, "deliver")
    assert stack.finish(second)["state"] == "completed"
    assert repo.files(second["branch"]) == set(ANSWER)
    assert "hunter2" not in repo.everything()


def test_a_copy_is_not_written_through_a_link_that_the_agent_made(stack, repo, tmp_path):
    repo.write({"conf/key": "secret"})
    (tmp_path / "outside").mkdir()
    stack.run(
        f"rm -r conf; ln -s {tmp_path}/outside conf", repo, copy=["conf/key"], checks=["true"]
    )
    assert not list((tmp_path / "outside").iterdir())


@pytest.fixture
def library(repo, tmp_path):
    library = Repo.make(tmp_path / "library", {"lib.txt": "from the library\n"})
    repo.git("-c", "protocol.file.allow=always", "submodule", "add", "../library", "vendor/lib")
    repo.git("commit", "-m", "Add the library")
    return library


def test_agent_and_checks_see_a_submodules_content(stack, repo, library, tmp_path):
    for origin in (repo, repo.clone(tmp_path / "bare", "--bare")):
        task = stack.run(
            f"cat vendor/lib/lib.txt; git status -s; {FIX}",
            origin,
            checks=["cat vendor/lib/lib.txt"],
        )
        assert (task["receipt"]["verdict"], task["receipt"]["warnings"]) == ("verified", [])
        assert stack.log(task) == "from the library\n"


def test_a_submodule_that_cannot_be_fetched_is_said_to_be_missing(stack, repo, library, tmp_path):
    origin = repo.clone(tmp_path / "elsewhere" / "bare", "--bare")
    task = stack.run(
        f'echo "$SHIFTBOSS_NOTICE" > told; {FIX}', origin, checks=['echo "$SHIFTBOSS_NOTICE"']
    )
    told = (
        origin.read(task["branch"], "told"),
        task["receipt"]["checks"][0]["output"],
        *task["receipt"]["warnings"],
    )
    assert told == ("These submodules could not be fetched, and are missing: vendor/lib.",) * 3


def test_a_submodule_can_move_only_to_a_published_commit(stack, repo, library):
    task = stack.run(
        "cd vendor/lib; echo more >> lib.txt; git commit -qam private", repo, max_retries=0
    )
    assert (task["receipt"]["verdict"], repo.branches()) == ("rejected", {"main"})
    assert "vendor/lib" in task["error"]
    library.commit({"lib.txt": "newer"})
    task = stack.run(
        f"cd vendor/lib; git pull -q {library} main", repo, checks=["grep newer vendor/lib/lib.txt"]
    )
    assert task["receipt"]["verdict"] == "verified"


def test_edits_inside_a_submodule_are_kept_and_are_no_success(stack, repo, library):
    task = stack.run("echo more > vendor/lib/lib.txt", repo, max_retries=0)
    assert "Edits inside submodules cannot be published: vendor/lib" in task["error"]
    stack.until(task, stage=None)
    assert (
        stack.data / "rescued" / f"{task['alias']}-1" / "vendor/lib/lib.txt"
    ).read_text() == "more\n"


def test_a_partial_clone_names_the_remedy(stack, repo, tmp_path):
    repo.commit({"answer.py": "newer"})
    repo.git("config", "uploadpack.allowFilter", "true")
    partial = repo.clone(tmp_path / "partial", "--filter=blob:none")
    repo.path.rename(tmp_path / "gone")
    assert "partial clone" in stack.run(FIX, partial)["error"]


def test_lfs_content_is_said_to_be_missing_and_no_new_pointer_is_published(stack, repo):
    repo.commit({".gitattributes": "*.bin filter=lfs\n", "old.bin": POINTER.format("a" * 64)})
    task = stack.run(f'echo "$SHIFTBOSS_NOTICE"; git mv old.bin moved.bin; {FIX}', repo)
    assert task["state"] == "completed"
    assert "LFS content is missing" in stack.log(task)
    assert "old.bin" in task["receipt"]["warnings"][0]
    task = stack.run(f"printf '{POINTER.format('b' * 64)}' > new.bin", repo, max_retries=0)
    assert (task["receipt"]["verdict"], "b" * 64 in repo.everything()) == ("rejected", False)
    assert "new.bin" in task["error"]


def test_every_clone_is_laid_out_as_the_first_which_git_made(new_in_process, repo):
    stack = new_in_process().up()
    script = (
        "find .git -type d ! -path '.git/objects/??' | sort; "
        "git config --local --get-regexp ^core; git fsck"
    )
    first, later = (stack.log(stack.run(script, repo)) for _ in range(2))
    assert ".git/refs/heads\n" in first
    assert later == first
