"""What only a real server process shows: its descriptors, memory, rights and workflows."""

import concurrent.futures

import psutil
import pytest

from tests.support.repos import CHECK, FIX, Repo
from tests.support.waiting import eventually, processes_of, supervised


def test_the_environment_is_clean(stack, agent):
    environment = agent.environment
    assert not {"aws-secret", "provider-secret", "/nowhere", str(stack.home)} & set(
        environment.values()
    )
    assert {environment[name] for name in ("OPENAI_API_KEY", "ANTHROPIC_AUTH_TOKEN")} == {
        agent.token
    }
    assert environment["MINION_API_BASE_URL"] == f"{stack.url}/"
    assert (environment["OPENAI_BASE_URL"], environment["ANTHROPIC_BASE_URL"]) == (
        f"{stack.url}/v1",
        stack.url,
    )
    assert (environment["SHIFTBOSS_TASK_ID"], environment["SHIFTBOSS_ATTEMPT"]) == (
        agent.task["id"],
        "1",
    )
    assert "SHIFTBOSS_MESSAGE" not in environment


def test_an_agent_inherits_no_descriptor(stack, repo):
    assert stack.log(stack.run("exec ls /proc/self/fd", repo)).split() == ["0", "1", "2", "3"]


@pytest.mark.parametrize("stage", ["setup", "checks", "deliver"])
def test_stop_works_at_every_stage(stack, repo, gate, stage):
    if stage == "deliver":
        repo.hook("pre-receive", str(gate))
    task = stack.create(
        FIX,
        repo,
        **{"setup": {"setup": str(gate)}, "checks": {"checks": [str(gate)]}}.get(stage, {}),
    )
    gate.wait()
    stack.steer(task, "stop")
    assert (stack.finish(task)["state"], repo.branches()) == ("stopped", {"main"})
    assert not processes_of(task)
    gate.open()
    stack.steer(task, "retry")
    assert stack.finish(task)["state"] == "completed"


def test_clean_up_removes_read_only_folders(stack, repo):
    deep = "mkdir -p ~/$(printf 'd/%.0s' $(seq 1200))"
    locked = f"mkdir -p ~/go/pkg/mod; touch ~/go/pkg/mod/a; {deep}; chmod -R a-w ~; chmod 000 ~/go"
    task = stack.run(
        f"{FIX}; {locked}; ! touch ~/proof-that-permissions-count", repo, checks=[locked]
    )
    assert stack.until(task, stage=None)["state"] == "completed"
    assert not list((stack.data / "work").glob(f"{task['alias']}*"))


@pytest.mark.slow
def test_memory_does_not_grow_with_the_output(new_stack, gate):
    stack = new_stack().up()
    stack.log(stack.run("echo warm"))
    server = psutil.Process(stack.process.pid)
    before = server.memory_info().rss
    memory = "awk '/VmRSS/ {print $2}' /proc/$PPID/status"
    task = stack.create(f"head -c 200000000 /dev/zero; {memory} > supervisor-kib; {gate}")
    gate.wait()
    with stack.http.stream("GET", stack.at(task, "/logs")) as response:
        assert sum(map(len, response.iter_bytes())) == 200_000_000
    assert server.memory_info().rss - before < 80_000_000
    gate.open()
    assert int(Repo(stack.finish(task)["repo"]).read(task["branch"], "supervisor-kib")) < 80_000


def test_uncommitted_work_is_committed_checked_and_delivered(stack, repo):
    base = repo.tip()
    task = stack.run(FIX, repo, checks=["python -m unittest"], title="Mend the answer")
    receipt = task["receipt"]
    assert (task["state"], receipt["verdict"], receipt["files"]) == (
        "completed",
        "verified",
        ["answer.py"],
    )
    assert (receipt["insertions"], receipt["deletions"], receipt["warnings"]) == (1, 1, [])
    assert [(check["command"], check["exit_code"]) for check in receipt["checks"]] == [
        ("python -m unittest", 0)
    ]
    assert task["branch"] == f"task/{task['alias']}-mend-the-answer"
    assert repo.tip(task["branch"]) == receipt["commit"] == task["delivered_commit"]
    assert repo.read(task["branch"], "answer.py") == "ANSWER = 42"
    assert (repo.tip(), repo.git("status", "--porcelain")) == (base, "")
    assert "Ran 1 test" in stack.log(task, checks=True)


def test_a_task_waits_for_its_dependencies(stack, repo, gate):
    first = stack.create(gate, repo)
    second = stack.create(FIX, repo, depends_on=[first["alias"], stack.run("true", repo)["id"]])
    gate.wait()
    assert (stack.get(second)["state"], stack.get(second)["waiting_for"]) == (
        "waiting",
        "dependencies",
    )
    gate.open()
    assert stack.finish(second)["state"] == "completed"


def test_stop_reaches_a_merges_checks_and_nothing_else_gets_in_its_way(stack, repo, gate):
    task = stack.run(FIX, repo, checks=[f"test ! -e later || {{ {gate}; }}"])
    base = repo.commit({"later": ""})
    with concurrent.futures.ThreadPoolExecutor() as threads:
        merging = threads.submit(stack.steer, task, "merge", status=409)
        gate.wait()
        assert "being merged" in stack.steer(task, "retry", status=409)["detail"]
        assert stack.steer(task, "stop")["state"] == "completed"
        assert "stopped" in merging.result()["detail"]
    eventually(lambda: not processes_of(task))
    assert repo.tip() == base


def test_unreadable_work_reaches_the_branch_and_is_checked(stack, repo):
    lock = "mkdir a; touch a/b; chmod 000 a/b a; mkfifo pipe .gitignore .git/refs/heads/x"
    task = stack.run(f"set -e; {FIX}; {lock}", repo, checks=[CHECK], max_retries=0)
    assert task["state"] == "completed", task["error"]
    assert task["receipt"]["files"] == ["a/b", "answer.py"]
    assert repo.tip(task["branch"]) == task["receipt"]["commit"]
    repo.git("merge-base", "--is-ancestor", "main", task["branch"])
    repo.git("fsck", "--full")


@pytest.mark.parametrize(("retries", "state"), [(1, "completed"), (0, "lost")])
def test_a_killed_supervisor_leaves_no_agent_and_loses_no_work(stack, repo, gate, retries, state):
    first = f"{FIX}; setsid sleep 999 & {gate}"
    task = stack.create(
        f'if [ $SHIFTBOSS_ATTEMPT = 1 ]; then {first}; else echo "$SHIFTBOSS_MESSAGE"; fi',
        repo,
        max_retries=retries,
    )
    gate.wait()
    supervised(task).parent().kill()
    task = stack.finish(task)
    assert (task["state"], task["attempt"], processes_of(task)) == (state, retries + 1, [])
    assert "supervisor was lost" in (task["error"] or stack.log(task))
    assert "+ANSWER = 42" in stack.diff(task)


def test_upkeep_clears_a_folder_that_no_attempt_owns(stack):
    stray = stack.data / "work" / "0badc0de"
    (stray / "agent").mkdir(parents=True)
    assert eventually(lambda: not stray.exists())


@pytest.mark.parametrize("stage", ["prepare", "deliver"])
def test_a_task_waits_for_an_origin_that_is_away(stack, repo, gate, git_server, stage):
    url = git_server(repo, password="secret").replace("://", "://me:secret@")
    task = stack.create(f"{gate}; {FIX}", url, max_retries=0)
    gate.wait()
    git_server.server.down = True
    if stage == "prepare":
        stack.steer(task, "abort")
        task = stack.create(f"{gate}; {FIX}", url, max_retries=0)
    gate.open()
    assert (
        "503"
        in stack.until(task, state="waiting", waiting_for="the origin", stage=None)["hold"][
            "reason"
        ]
    )
    git_server.server.down = False
    assert (stack.finish(task)["state"], gate.arrivals) == (
        "completed",
        2 if stage == "prepare" else 1,
    )
