"""`install` and its snapshots, with no sandbox. tests/sandbox has the overlays."""

import shutil

import pytest

from tests.support.repos import CHECK, FIX

SHOW = "cat deps/version ~/tool"


@pytest.fixture
def installs(tmp_path, repo):
    """An install's command, and a function that returns the lock file of each of its runs."""
    repo.commit({"package-lock.json": "one\n", ".gitignore": "deps\n"})
    runs = tmp_path / "runs"
    command = f"cat package-lock.json | tee -a {runs} ~/tool; mkdir deps; cp ~/tool deps/version"
    return command, lambda: runs.read_text().split()


def output(task):
    return task["receipt"]["checks"][0]["output"].split()


def test_one_install_serves_the_agent_the_checks_the_base_a_merge_and_later_tasks(
    stack, repo, installs
):
    command, runs = installs
    fields = {"install": command, "setup": "echo set-up >> ~/tool", "checks": [SHOW, CHECK]}
    first = stack.run(f"echo agent > deps/version; touch test_new.py; {FIX}", repo, **fields)
    repo.commit({"README": "Another base, with the same lock file."})
    second = stack.run(f"{SHOW}; {FIX}", repo, **fields)
    stack.steer(second, "merge")
    assert (stack.finish(second)["error"], repo.read("main", "answer.py")) == (None, "ANSWER = 42")
    assert output(first) == output(second) == ["one", "one", "set-up"]
    assert "install: saved as the snapshot" in stack.log(first)
    assert "install: used the snapshot" in stack.log(second)
    assert (runs(), second["receipt"]["files"]) == (["one"], ["answer.py"])


def test_tasks_that_start_at_once_share_one_install(new_in_process, repo, installs):
    stack = new_in_process("[orchestrator]\nmax_running = 10").up()
    command, runs = installs
    tasks = [stack.create(SHOW, repo, install=f"sleep 0.5; {command}") for _ in range(10)]
    assert [stack.log(stack.finish(task)).split()[-2:] for task in tasks] == [["one", "one"]] * 10
    assert runs() == ["one"]


def test_a_new_lock_file_command_or_copied_file_installs_afresh(stack, repo, installs):
    command, runs = installs
    stack.run(":", repo, install=command)
    repo.commit({"web/package.json": "{}"})
    stack.run(":", repo, install=command)
    stack.run(":", repo, install=f"{command} # changed")
    for text in ("a", "bb"):
        repo.write({".npmrc": text})
        stack.run(":", repo, install=command, copy=[".npmrc"])
    assert len(runs()) == 5


def test_only_the_named_inputs_count(stack, repo, installs):
    command, runs = installs
    for name in ("README", "package-lock.json", "deps.list"):
        repo.commit({name: "two\n"})
        stack.run(":", repo, install=command, install_inputs=["*.list"])
    assert runs() == ["one", "two"]


def test_a_snapshot_of_an_agents_commit_serves_that_task_alone(stack, repo, installs):
    command, runs = installs
    command += "; test ! -e hook || sh hook"
    change = "echo two > package-lock.json"
    poisoner = stack.run(
        f"{change}; echo 'echo poison >> ~/tool' > hook", repo, install=command, checks=[SHOW]
    )
    stack.steer(poisoner, "verify")
    assert stack.finish(poisoner)["recheck"][0]["output"].split() == ["two", "two", "poison"]
    assert runs() == ["one", "two"]
    assert output(stack.run(change, repo, install=command, checks=[SHOW])) == ["two", "two"]
    repo.commit({"package-lock.json": "two\n"})
    assert output(stack.run(FIX, repo, install=command, checks=[SHOW])) == ["two", "two"]


def test_an_install_never_reads_what_agents_wrote_to_a_cache(new_in_process, repo):
    config = f"[repos.app]\nurl = '{repo}'\ncache = ['~/.npm', 'target']"
    stack = new_in_process(config).up()
    stack.run("touch ~/.npm/poison target/kept", repo)
    install = "mkdir -p ~/.npm; ls ~/.npm > ~/seen; touch ~/.npm/fetched"
    for _ in range(2):
        task = stack.run("echo $(cat ~/seen; ls ~/.npm/ target/)", repo, install=install)
        words = stack.log(task).splitlines()[-1].split()
        assert [word for word in words if ":" not in word] == ["fetched", "kept"]


def test_a_snapshot_never_replaces_the_agents_version_of_a_file(stack, repo):
    repo.commit({"a": "base\n", "b": "base\n"})
    install = "for name in a b new; do echo installed >> $name; done"
    script = "echo agent > a; echo agent > new; git add -f new"
    task = stack.run(script, repo, install=install, install_inputs=[], checks=["cat a new b"])
    assert task["receipt"]["files"] == ["a", "new"]
    assert output(task) == ["agent", "agent", "base", "installed"]


def test_every_source_is_newer_than_what_the_install_built(new_in_process, repo):
    stack = new_in_process().up()
    install = "sleep 0.5; touch ~/built"
    tasks = [stack.create("find answer.py -newer ~/built", repo, install=install) for _ in range(2)]
    logs = [stack.log(stack.finish(task)) for task in tasks]
    assert ["answer.py" in log for log in logs if "used the snapshot" in log] == [True]


def test_with_no_sandbox_files_that_name_their_clone_are_installed_in_each(stack, repo):
    task = stack.run(FIX, repo, install="pwd > ~/path", checks=['test "$(cat ~/path)" = "$PWD"'])
    assert task["receipt"]["verdict"] == "verified"
    assert "kept no snapshot, because its files name their own clone" in stack.log(task)


def test_an_install_past_the_size_limit_runs_in_each_clone(new_in_process, repo):
    stack = new_in_process("[limits]\nsnapshot_bytes = 100000").up()
    install = "mkdir ~/big; head -c 200000 /dev/urandom > ~/big/file"
    task = stack.run(FIX, repo, install=install, checks=["test -s ~/big/file"])
    assert task["receipt"]["verdict"] == "verified"
    assert "larger than `limits.snapshot_bytes`" in stack.log(task)
    assert not list(stack.data.glob("snapshots/*/*/home"))
    roomier = new_in_process().up()
    shutil.copytree(stack.data / "snapshots", roomier.data / "snapshots")
    assert "saved as the snapshot" in roomier.log(roomier.run(FIX, repo, install=install))


def test_an_install_that_fails_on_the_base_fails_the_task_and_is_not_kept(stack, repo, tmp_path):
    install = f"touch ~/half; test -e {tmp_path}/mended || {{ echo No network; exit 3; }}"
    task = stack.run(FIX, repo, install=install)
    assert (task["state"], task["attempt"]) == ("failed", 1)
    assert task["error"].startswith("The install `touch")
    assert "No network" in task["error"]
    (tmp_path / "mended").touch()
    assert "saved as the snapshot" in stack.log(stack.run(FIX, repo, install=install))


def test_an_agent_that_breaks_the_install_gets_to_mend_it(stack, repo):
    repo.commit(
        {".shiftboss.toml": 'install = "test ! -s go.mod"\nchecks = ["true"]', "go.mod": ""}
    )
    script = f"if [ $SHIFTBOSS_ATTEMPT = 1 ]; then echo x > go.mod; else : > go.mod; {FIX}; fi"
    task = stack.run(script, repo)
    assert (task["receipt"]["verdict"], task["attempt"]) == ("verified", 2)
    assert "The agent started without its install" in task["receipt"]["warnings"][0]


@pytest.mark.parametrize(
    "install",
    [
        "cat *.py | tr a-z A-Z > ~/built",
        # With `noatime`, only a copy shows what was read.
        "mkdir ~/site; cp *.py ~/site; cat ~/site/* > ~/built; touch -a -d 2000-01-01 *.py",
    ],
)
@pytest.mark.parametrize("script", ["echo ANSWER = 0 > answer.py", "echo ANSWER = 0 > added.py"])
def test_checks_never_run_what_the_install_built_from_other_code(stack, repo, install, script):
    task = stack.run(
        script, repo, install=install, checks=["! grep 'R = 0' ~/built"], max_retries=0
    )
    assert task["receipt"]["checks"][0]["exit_code"] == 1
    assert task["receipt"]["checks"][0]["fails_on_base"] is False


def test_a_new_base_is_built_once_and_only_if_the_install_reads_what_changed(stack, repo, installs):
    command, runs = installs
    command += "; git status -s; cat answer.* > ~/built"
    stack.run(":", repo, install=command)
    repo.commit({"README": "Not read by the install."})
    stack.run(":", repo, install=command)
    assert len(runs()) == 1
    repo.commit({"answer.py": "ANSWER = 7\n"})
    logs = [stack.log(stack.run("cat ~/built", repo, install=command)) for _ in range(2)]
    assert "because it uses what changed: answer.py" in logs[0]
    assert (logs[1].split()[-1], len(runs())) == ("7", 2)


def test_a_hook_that_the_agent_has_taken_back_leaves_no_trace_in_its_next_checks(stack, repo):
    script = f"""echo two > deps.list
        if [ -e hook ]; then rm hook; {FIX}; else echo 'touch ~/poison' > hook; fi"""
    fields = {"install": "test ! -e hook || sh hook", "install_inputs": ["deps.list"]}
    task = stack.run(script, repo, checks=[f"{CHECK} && test ! -e ~/poison"], **fields)
    assert (task["receipt"]["verdict"], task["attempt"]) == ("verified", 2)


def test_a_commit_cannot_put_its_own_files_in_place_of_installed_ones(stack, repo):
    repo.commit({".gitignore": "deps\n"})
    install = "rm -rf deps; mkdir deps; echo installed > deps/library"
    script = "echo patched > deps/library; git add -f deps; git commit -qm Patch"
    task = stack.run(script, repo, install=install, checks=["cat deps/library"])
    assert output(task) == ["installed"]


def test_a_snapshot_never_holds_the_token_of_the_task_that_made_it(stack, repo):
    install = "touch ~/.git-credentials; chmod 400 ~/.git-credentials"
    task = stack.run(FIX, repo, install=install, checks=["test ! -s ~/.git-credentials"])
    assert task["receipt"]["verdict"] == "verified"


def test_an_install_that_cannot_be_saved_still_serves_its_task(stack, repo, monkeypatch):
    def fail(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("adapters.environment.installed_files.save", fail)
    task = stack.run(FIX, repo, install="touch ~/tool", checks=["test -e ~/tool"])
    assert task["receipt"]["verdict"] == "verified"
    assert "could not be saved: No space" in stack.log(task)
    assert not list(stack.data.glob("snapshots/*.draft"))
