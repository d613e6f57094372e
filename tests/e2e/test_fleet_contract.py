"""The fleet contract, as a member that knows nothing else uses it."""

import json
import select
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest

from tests.support.member import Member
from tests.support.repos import CHECK, FIX
from tests.support.tools import curl_program
from tests.support.waiting import eventually

AGENT_KEYS = {
    *(
        "agent_id",
        "agent_type",
        "hostname",
        "capabilities",
        "max_concurrency",
        "current_tasks",
        "status",
    ),
    *("last_heartbeat_at", "registered_at", "metadata"),
}
TASK_KEYS = {
    *(
        "task_id",
        "source",
        "task_type",
        "priority",
        "status",
        "execution_mode",
        "assigned_agent_id",
        "assigned_host",
    ),
    *(
        "requirements",
        "labels",
        "branch_name",
        "pr_title",
        "created_at",
        "assigned_at",
        "started_at",
        "completed_at",
    ),
    *("last_activity_at", "retry_count", "max_retries", "review_count", "timeout_seconds"),
}


@pytest.fixture
def member(stack):
    return Member(stack).register()


@pytest.fixture
def listener():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener


def curl(stack, path, body=None, method=None):
    argv = [curl_program(), "--silent", "--fail-with-body", "--noproxy", "*", f"{stack.url}{path}"]
    argv += ["-X", "POST"] if method or body else []
    argv += ["-H", "Content-Type: application/json", "-H", "Authorization: Bearer my-token"] * bool(
        body
    )
    result = subprocess.run(
        argv + ["-d", json.dumps(body)] * bool(body), capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout
    return result.stdout if path == "/healthz" else json.loads(result.stdout)


def test_each_curl_example_works(new_stack, gitea):
    project = gitea.new_project({"a.txt": "a"})
    settings = (
        '[orchestrator]\nhttp_pull_token = "my-token"\ndefault_execution_mode = "http_pull"\n'
    )
    stack = new_stack(settings + gitea.config(poll_seconds=0, project=project)).up()
    project.hook(f"{stack.url}/api/v1/webhooks/forgejo", gitea.secret)
    number = project.open_issue(
        "Implement feature", "As described", ["agent:code", "code:rust", "priority:high"]
    )
    name, one = project.task_in(stack, number)["id"], {"agent_id": "worker-01"}
    quoted = f"owner%2F{project.name}%23{number}"

    assert curl(stack, "/healthz") == "ok"
    facts = {
        "agent_type": "codex-cli",
        "hostname": "host-worker-01",
        "capabilities": ["code:rust"],
        "max_concurrency": 2,
    }
    assert curl(stack, "/api/v1/agents/register", one | facts)["registry_token"].startswith(
        "registry_"
    )
    assert set(curl(stack, "/api/v1/agents/heartbeat", one)) == {
        "agent_id",
        "status",
        "last_heartbeat_at",
    }
    assert [agent["agent_id"] for agent in curl(stack, "/api/v1/agents?status=online")] == [
        "worker-01"
    ]
    assert curl(stack, "/api/v1/agents/deregister", one) == one | {
        "status": "offline",
        "requeued_tasks": 0,
    }
    assert (
        curl(stack, f"/api/v1/tasks/{quoted}").items()
        >= {
            "task_id": name,
            "source": f"forgejo:{name}",
            "task_type": "code",
            "priority": "high",
            "status": "created",
            "requirements": "Implement feature\n\nAs described",
            "branch_name": f"task/{quoted}",
            "pr_title": f"feat: Implement feature (#{number})",
        }.items()
    )

    asking = {"agent_id": "worker-03", "capabilities": ["code:rust"]}  # it never registered
    assert curl(stack, "/api/v1/tasks/dequeue", asking)["task_id"] == name
    assert (
        curl(stack, f"/api/v1/tasks/{quoted}/status", {"status": "running"})["status"] == "running"
    )
    assert [task["task_id"] for task in curl(stack, "/api/v1/tasks?status=running")] == [name]
    receipt = {
        "task_id": name,
        "agent_id": "worker-03",
        "duration_seconds": 95,
        "summary": "Done",
        "error": None,
    }
    assert (
        curl(stack, "/api/v1/receipts", receipt | {"status": "failed", "artifacts": []})["status"]
        == "failed"
    )
    assert curl(stack, f"/api/v1/tasks/{quoted}/retry", method="POST")["status"] == "assigned"

    branch = curl(stack, "/api/v1/tasks/dequeue", asking)["branch_name"]
    project.commit(branch, {"b.txt": "b"})
    eventually(lambda: curl(stack, f"/api/v1/tasks/{quoted}")["last_activity_at"])
    pull = project.open_pull(branch, "Mine", "My own words")
    stack.until({"id": name}, state="in_review")
    receipt |= {"status": "completed", "artifacts": [{"artifact_type": "pr", "url": pull["url"]}]}
    assert curl(stack, f"/api/v1/tasks/{quoted}/complete", receipt) == {
        "task_id": name,
        "status": "review_pending",
    }
    project.merge(pull["number"])
    assert stack.until({"id": name}, state="completed")["receipt"]["files"] == ["b.txt"]


@pytest.mark.parametrize("prefix", ["", "/contracts/fleet"])
def test_a_member_takes_a_task_and_its_work_is_checked_and_delivered(stack, repo, tmp_path, prefix):
    member = Member(stack, prefix=prefix).register(metadata={"gpu": 1})
    task, job = member.take(repo, checks=[CHECK], labels=["team:a"])
    assert set(job) == TASK_KEYS | {"git_repo_url", "token"}
    assert (job["status"], job["assigned_agent_id"], job["assigned_host"]) == (
        "assigned",
        member.id,
        "far",
    )
    (listed,) = member.send("GET", "agents", capability=member.capability)
    assert (set(listed), listed["current_tasks"], listed["metadata"]) == (AGENT_KEYS, 1, {"gpu": 1})
    commit = member.push(job, tmp_path / "clone")
    assert member.get(job)["status"] == "assigned"
    assert datetime.fromisoformat(member.say(job, "running")["started_at"]).tzinfo

    artifacts = [
        {"artifact_type": "commit", "url": f"https://git.example/org/repo/commit/{commit}"},
        {"artifact_type": "file", "path": "answer.py", "url": None, "description": None},
        {"artifact_type": "url", "url": "https://docs.example/page"},
    ]
    assert member.complete(job, *artifacts) == {"task_id": task["id"], "status": "completed"}
    receipt = stack.get(task)["receipt"]
    assert (receipt["verdict"], receipt["summary"], repo.tip(task["branch"])) == (
        "verified",
        "Mended",
        commit,
    )
    (shown,) = member.send("GET", "tasks", agent_id=member.id)
    assert (set(shown), shown["status"], shown["completed_at"] is None) == (
        TASK_KEYS,
        "completed",
        False,
    )
    assert "takes no receipt" in member.complete(job, status=400)["error"]


def test_work_pushed_to_the_origin_is_checked_too_and_a_rejection_comes_back_with_its_reason(
    stack, member, repo
):
    task, job = member.take(repo, checks=[CHECK])
    stack.until(task, stage="run")  # the origin's HEAD, which is about to move, has been read
    repo.git("switch", "-c", job["branch_name"])
    repo.commit({"wrong.txt": ""})
    assert member.complete(job)["status"] == "created"
    again = member.dequeue(200)
    assert (again["retry_count"], CHECK in again["requirements"]) == (1, True)
    commit = repo.commit({"answer.py": "ANSWER = 42\n"})
    assert (
        member.complete(again, {"artifact_type": "commit", "path": commit[:9]})["status"]
        == "completed"
    )
    assert stack.get(task)["receipt"]["commit"] == commit


def test_a_false_artifact_is_refused_changes_nothing_and_is_never_fetched(
    stack, member, repo, listener, tmp_path
):
    repo.git("switch", "-c", "elsewhere")
    foreign = repo.commit({"other.txt": ""})
    repo.git("switch", "main")
    task, job = member.take(repo)
    base, commit = repo.tip(), member.push(job, tmp_path / "clone", {"new.txt": ""})
    before, trap = stack.get(task), f"http://127.0.0.1:{listener.getsockname()[1]}"
    for kind, fields, cause in [
        ("pr", {"url": f"{trap}/org/repo/pulls/7"}, "no forge"),
        ("comment", {"url": f"{trap}#issuecomment-1"}, "no forge"),
        ("commit", {"path": foreign}, "not on the task's branch"),
        ("commit", {"url": "--all"}, "names no commit"),
        ("file", {"path": "other.txt"}, "not in what was pushed"),
        ("url", {"url": "file:///etc/passwd"}, "not an http"),
    ]:
        assert cause in member.complete(job, {"artifact_type": kind} | fields, status=400)["error"]
    new = {"artifact_type": "file", "path": "new.txt"}
    assert (
        "not in the commit"
        in member.complete(job, new, {"artifact_type": "commit", "path": base}, status=400)["error"]
    )
    assert stack.get(task) == before
    true = (
        {"artifact_type": "commit", "url": f"{trap}/commit/{commit}"},
        {"artifact_type": "url", "url": trap},
    )
    assert member.complete(job, new, *true)["status"] == "completed"
    assert select.select([listener], [], [], 0)[0] == []


def test_only_agent_labels_are_matched_and_priority_goes_before_age(stack, member, repo):
    own = member.capability
    member.register(slots=10)
    document = member.queue(repo, labels=["agent:document"], priority="urgent")
    old = member.queue(repo, labels=["code:rust", "review"])
    high = member.queue(repo, labels=["Priority:High"])
    local = stack.run("true", repo, labels=[f"agent:{own}"])
    assert member.dequeue(204, capabilities=["document", f"{own}x"]) is None
    assert member.dequeue(capabilities=None)["task_id"] == high["id"]  # those that it registered
    assert member.dequeue(capabilities=[f"{own}:anything"])["task_id"] == old["id"]
    assert member.dequeue(204) is None
    assert member.dequeue(capabilities=[f"agent:{own}", "document"])["task_id"] == document["id"]
    assert "http_pull" in member.say(local, "running", 400)["error"]
    assert member.post("agents/deregister")["requeued_tasks"] == 3


def test_concurrent_dequeues_give_each_task_once_and_no_member_more_than_it_can_run(
    stack, member, repo
):
    members = [
        member.register(slots=2),
        Member(stack, capability=member.capability).register(slots=3),
    ]
    tasks = [member.queue(repo, priority=number) for number in range(7)]
    with ThreadPoolExecutor(12) as threads:
        jobs = [*filter(None, threads.map(Member.dequeue, members * 6))]
    assert sorted(job["task_id"] for job in jobs) == sorted(task["id"] for task in tasks[2:])
    assert [sum(job["assigned_agent_id"] == one.id for job in jobs) for one in members] == [2, 3]
    member.complete(next(job for job in jobs if job["assigned_agent_id"] == member.id))
    assert member.dequeue(200)["task_id"] == tasks[1]["id"]


def test_leaving_spends_no_retry_and_keeps_what_was_pushed(stack, member, repo, tmp_path):
    task, job = member.take(repo, max_retries=0)
    commit = member.push(job, tmp_path / "first")
    assert member.post("agents/deregister") == {
        "agent_id": member.id,
        "status": "offline",
        "requeued_tasks": 1,
    }
    shown = member.get(task)
    assert (shown["status"], shown["assigned_agent_id"], shown["retry_count"]) == (
        "created",
        None,
        0,
    )
    assert member.dequeue(204) is None
    other = Member(stack, capability=member.capability)
    assert other.clone(other.dequeue(200), tmp_path / "second").tip() == commit


def test_failure_retry_review_and_cancelling(stack, member, repo):
    task, job = member.take(repo)
    assert "must be failed or lost" in member.post(member.path(job, "/retry"), 400)["error"]
    assert member.complete(job, outcome="partial", error="Out of ideas")["status"] == "failed"
    assert "Out of ideas" in stack.get(task)["error"]
    assert "cannot become running" in member.say(job, "running", 400)["error"]
    retried = member.post(member.path(job, "/retry"))
    assert (retried["status"], retried["assigned_agent_id"], retried["retry_count"]) == (
        "assigned",
        None,
        1,
    )
    assert task["id"] in [
        one["task_id"]
        for one in member.send("GET", "tasks", None, 200)
        if one["status"] == "assigned"
    ]

    job = member.dequeue(200)
    assert member.say(job, "review_pending")["status"] == "review_pending"
    assert (stack.finish(task)["state"], member.say(job, "running")["status"]) == (
        "in_review",
        "running",
    )
    stack.steer(task, "reply", "One more thing")
    assert member.complete(job)["status"] == "created"
    assert "One more thing" in member.dequeue(200)["requirements"]
    member.say(job, "review_pending")
    assert member.complete(job)["status"] == "completed"

    task, job = member.take(repo)
    stack.steer(task, "stop")
    assert (member.get(job)["status"], member.take(repo)[1]["status"]) == ("cancelled", "assigned")


def test_what_a_member_pushes_after_review_pending_is_checked_too(stack, member, repo, tmp_path):
    task = member.queue(repo, checks=[CHECK], depends_on=[stack.run("true", repo)["id"]])
    job = member.dequeue(200, wait_seconds=60)
    member.push(job, tmp_path / "clone")
    for word in ("review_pending", "running", "review_pending"):
        member.say(job, word)
    stack.finish(task)
    repo.git("switch", job["branch_name"])
    broken = repo.commit({"answer.py": "ANSWER = 0\n"})
    repo.git("switch", "main")
    assert member.complete(job)["status"] == "failed"
    assert [stack.get(task)["receipt"][key] for key in ("verdict", "commit")] == [
        "rejected",
        broken,
    ]


def test_a_member_that_never_reports_times_out(stack, member, repo):
    assert "timed out" in stack.finish(member.take(repo, timeout_seconds=0.5)[0])["error"]


def test_a_receipt_ends_an_agent_that_shiftboss_started(stack, member, repo, gate):
    task = stack.create(f"{FIX}; {gate}", repo, checks=[CHECK])
    gate.wait()
    assert member.complete(task)["status"] == "completed"
    assert stack.get(task)["receipt"]["summary"] == "Mended"


def test_errors_have_the_contracts_form(stack, member, repo):
    missing, queued = {"id": "org/none#1"}, member.queue(repo)
    assert "org/none#1" in member.send("GET", member.path(missing), status=404)["error"]
    member.say(missing, "running", 404)
    member.complete(missing, status=404)
    member.post(member.path(missing, "/retry"), 404)
    member.send(
        "POST", "receipts", {"task_id": "none", "agent_id": "a", "status": "completed"}, 404
    )
    for path in ("agents/heartbeat", "agents/deregister"):
        member.post(path, 404, agent_id="nobody")
    assert "`hostname` is required" in member.post("agents/register", 400, agent_type="x")["error"]
    assert "status" in member.say(queued, "flying", 400)["error"]
    member.say(queued, "running", 400)
    member.complete(queued, status=400)
    assert "is for `other`" in member.complete(queued, status=400, task_id="other")["error"]
    for path in ("tasks?status=flying", "agents?status=asleep"):
        assert stack.http.get(f"{stack.url}/api/v1/{path}").status_code == 400
    member.send("GET", "nothing", status=404)
    for body in (b"{", b"[]", b'{"agent_id": "\\u0000"}', b'{"agent_id": "\\ud800"}'):
        response = stack.http.post(f"{stack.url}/api/v1/tasks/dequeue", content=body)
        assert (response.status_code, list(response.json())) == (400, ["error"])


@pytest.mark.slow
def test_tokens_silence_and_a_lost_members_late_work(new_stack, repo, tmp_path):
    settings = (
        '[orchestrator]\napi_key = "key"\nhttp_pull_token = "pull"\nheartbeat_timeout_seconds = 2\n'
    )
    stack = new_stack(settings, key="key").up()
    old, stranger = Member(stack, "pull"), Member(stack, "wrong")
    for path in (
        "agents/register",
        "agents/heartbeat",
        "tasks/dequeue",
        "tasks/x/status",
        "receipts",
    ):
        stranger.post(path, 401)
    for path in ("agents", "tasks"):
        old.send("GET", path, status=401)
    old.send("GET", old.path(stack.create("true", repo)), status=401)

    task, job = old.take(repo, max_retries=1)
    clone = old.clone(job, tmp_path / "old")
    old.token = old.register().registry_token
    assert "cannot act for" in old.post("agents/heartbeat", 401, agent_id="another")["error"]
    stack.until(task, state="queued", retries=1)
    assert stack.http.get(f"{stack.url}/api/v1/agents").json()[0]["status"] == "offline"

    new = Member(stack, "pull", old.capability)
    new.dequeue(200)
    clone.commit({"late.txt": ""})
    assert "Authentication failed" in clone.git("push", check=False).stderr
    assert "not assigned to" in old.complete(job, status=400)["error"]
    assert "not assigned to" in old.say(job, "running", 400)["error"]
    assert "changed hands" in Member(stack, "pull").say(job, "completed", 400)["error"]
    old.say(stack.create("true", repo, mode="http_pull", labels=["agent:other"]), "cancelled", 401)
    assert old.post("agents/heartbeat")["status"] == "online"

    new.register()
    assert "stopped sending heartbeats" in stack.until(task, state="lost")["error"]
    assert new.get(task)["status"] == "agent_lost"
