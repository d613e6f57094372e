"""The threads contract, at the root and below its own prefix."""

import contextlib
import json
import os
import re
import shutil
import socket
import sqlite3
import sys
from datetime import datetime
from urllib.parse import urlsplit

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support import acp_agent
from tests.support.member import Member
from tests.support.provider import config_for, in_turn
from tests.support.repos import CHECK, FIX, Repo
from tests.support.sockets import listening
from tests.support.waiting import eventually, processes_of


class Threads:
    def __init__(self, stack, prefix=""):
        self.stack, self.url = stack, f"{stack.url}{prefix}/api"

    def send(self, method, path, body=None, expect=200, **query):
        content = {"content" if isinstance(body, bytes) else "json": body}
        response = self.stack.http.request(
            method, f"{self.url}/tasks{path}", params=query, **content
        )
        assert response.status_code == expect, response.text
        if response.is_error:
            assert response.headers["content-type"] == "text/plain; charset=utf-8"
        return (
            response.json() if "json" in response.headers.get("content-type", "") else response.text
        )

    def start(self, message, **fields):
        return self.send("POST", "", {"message": str(message)} | fields, 201)

    def do(self, task, verb, expect=202, message=None):
        return self.send("POST", f"/{task['id']}/{verb}", message and {"message": message}, expect)

    def get(self, task, part="", expect=200, **query):
        return self.send("GET", f"/{task['id']}{part}", None, expect, **query)


@pytest.fixture(params=["", "/contracts/threads"])
def threads(request, plain_stack):
    return Threads(plain_stack, request.param)


def test_a_conversation_with_its_log_thread_and_events(threads, gate):
    script = (
        rf'printf "\033[1mé\r\n\n"; {gate}; printf "got $SHIFTBOSS_MESSAGE"; '
        '[ -n "$SHIFTBOSS_MESSAGE" ] || echo'
    )
    with listening(f"{threads.url}/ws") as listener:
        task = threads.start(script)
        assert re.fullmatch(
            r"[0-9a-f]{8} T-[0-9a-f-]{36} running", "{id} {thread_id} {status}".format(**task)
        )
        assert datetime.fromisoformat(task["started"]).tzinfo
        assert listener.until("task-update", id=task["id"])["data"] == task
        listener.until("log", worker_id=task["id"], content="")
        assert threads.do(task, "continue", message="more") == ""
        gate.open()
        listener.until("task-update", id=task["id"], status="completed")
        lines = [one["content"] for one in listener.heard("log", worker_id=task["id"])]
        assert lines == ["\x1b[1mé", "", "got ", "\x1b[1mé", "", "got more"]
        listener.until("thread_message", task_id=task["id"], type="system")
        listener.send({"type": "ping"})
        listener.until("pong")

    log = (threads.stack.data / task["log_file"]).read_bytes().decode()
    assert [threads.get(task, "/logs", tail=n) for n in (0, 99, 2)] == [log, log, "\ngot more"]
    assert (
        threads.stack.http.get(f"{threads.url}/tasks/{task['id']}/logs").headers["cache-control"]
        == "no-cache"
    )
    whole = threads.get(task, "/thread")
    assert whole == {
        "messages": listener.heard("thread_message", task_id=task["id"]),
        "has_more": False,
        "total": 6,
    }
    said = [(one["type"], one["content"]) for one in whole["messages"]]
    assert said[:3] == [("user", script), ("system", f"Thread: {task['title']}"), ("user", "more")]
    for offset in range(8):
        page = threads.get(task, "/thread", limit=2, offset=offset)
        assert page == {
            "messages": whole["messages"][offset : offset + 2],
            "has_more": offset < 4,
            "total": 6,
        }


def test_a_task_has_its_prompt_and_lists_and_events_have_the_start(threads):
    prompt = "true https://me:pass@host " + "é" * 20_000
    masked = prompt.replace("me:pass", "***")
    with listening(f"{threads.url}/ws") as listener:
        task = threads.start(prompt)
        event = listener.until("task-update", id=task["id"])["data"]
    patched = threads.send("PATCH", f"/{task['id']}", {"title": "New"})
    assert [one["prompt"] for one in (task, threads.get(task), patched)] == [masked] * 3
    (listed,) = threads.send("GET", "", limit=1)["tasks"]
    assert [listed["prompt"], event["prompt"]] == [masked[:499] + "…"] * 2


@pytest.mark.parametrize("place", ["here", pytest.param("on an SSH host", marks=pytest.mark.slow)])
def test_tool_messages_name_the_tool_and_its_input(
    new_stack, provider, repo, request, tmp_path, place
):
    command = "true https://me:pass@host"
    call = {"toolCallId": "1", "title": "Try", "kind": "execute", "rawInput": {"command": command}}
    script = {"turn": [acp_agent.update("tool_call", status="completed", **call)]}
    copy = shutil.copy(acp_agent.__file__, tmp_path)  # a host cannot see the checkout
    program = json.dumps([os.path.realpath(sys.executable), copy, json.dumps(script)])
    config = f'agents.scripted = {{ harness = "acp", command = {program} }}\n'
    if place != "here":
        config += "orchestrator.max_running = 0\n" + request.getfixturevalue("sshd").config()
    provider.script = in_turn(command)
    stack = new_stack(config + config_for(provider)).up()
    threads = Threads(stack)

    for agent, tool_name in (("coder", "run"), ("scripted", "execute")):
        with listening(f"{threads.url}/ws") as listener:
            task = stack.run("Try it", repo, agent=agent)
            assert task["error"] is None
            event = listener.until("thread_message", task_id=task["alias"], type="tool")["data"]
        assert task["host"].startswith("ssh/") == (place != "here")
        masked = {"command": "true https://***@host"}
        assert event["metadata"] == {
            "attempt": 1,
            "type": "tool_use",
            "tool_name": tool_name,
            "input": masked,
        }
        assert event in threads.get(task, "/thread")["messages"]


def test_each_transition_and_each_refusal_of_one(threads, gate):
    task = threads.start(f'[ "$SHIFTBOSS_MESSAGE" != fail ] && {{ {gate}; }}')
    for times, (verb, status) in enumerate(
        {"stop": "stopped", "interrupt": "interrupted", "abort": "aborted"}.items()
    ):
        gate.wait(times + 1)
        assert threads.do(task, "retry", 409, "Again") == "Cannot retry task with current status"
        assert (threads.do(task, verb), threads.get(task)["status"]) == ("", status)
        assert [threads.do(task, one, 409, "Hello") for one in ("stop", "continue")] == [
            "Task is not running"
        ] * 2
        for one in ("interrupt", "abort"):
            assert threads.do(task, one, 409) == f"Cannot {one} task with current status"
        threads.stack.finish(task)
        threads.do(task, "retry", message="fail" if verb == "abort" else "Again")
    assert threads.get(threads.stack.finish(task))["status"] == "failed"
    gate.open()
    for _ in range(2):
        threads.do(task, "retry", message="Again")
        assert threads.get(threads.stack.finish(task))["status"] == "completed"


def test_metadata_and_deleting_show_in_every_contract(threads, gate):
    stack = threads.stack
    made = threads.stack.create(f"echo hello; {gate}", id=f"org/threads#{len(threads.url)}")
    task, dependant = {"id": made["alias"]}, stack.create("true", depends_on=[made["id"]])
    notes = {
        "title": "<b>New</b>",
        "description": "Long",
        "tags": ["a", "agent:none"],
        "priority": "medium",
    }
    assert threads.send("PATCH", f"/{task['id']}", notes).items() >= notes.items()
    assert [one["title"] for one in stack.http.get(f"{stack.at()}?label=a").json()["tasks"]] == [
        "<b>New</b>"
    ]
    cleared = threads.send("PATCH", f"/{task['id']}", {"title": None, "tags": []})
    assert (cleared["title"], cleared["priority"], "tags" in cleared) == (
        "<b>New</b>",
        "medium",
        False,
    )
    gate.wait()
    assert Member(stack).get(made)["status"] == "running"
    assert stack.http.get(f"{stack.url}/tasks/{task['id']}").json()["status"] == "running"

    total = threads.send("GET", "")["total"]
    assert [threads.send("DELETE", f"/{task['id']}", expect=status) for status in (204, 404)] == [
        "",
        "Task not found",
    ]
    assert threads.send("GET", "")["total"] == total - 1
    for view in ("tasks", "api/tasks", "api/v1/tasks", "control/v1/tasks"):
        assert stack.http.get(f"{stack.url}/{view}/{task['id']}").status_code == 404
        assert task["id"] not in stack.http.get(f"{stack.url}/{view}").text
    assert "was deleted" in stack.finish(dependant)["error"]
    eventually(lambda: not processes_of(made) and not (stack.data / cleared["log_file"]).exists())


def test_a_branch_is_deleted_only_when_no_merge_hangs_over_it_and_its_commits_stay(
    threads, repo, gate, tmp_path
):
    stack = threads.stack
    repo.commit({".shiftboss.toml": f'checks = ["[ ! -e moved ] || {{ {gate}; false; }}"]'})
    task, other = (
        stack.finish(threads.start(script, repo=str(repo))) for script in (FIX, "touch other")
    )
    repo.commit({"moved": ""})
    merge = stack.spawn("merge", task["id"])
    gate.wait()
    assert "merge is under way" in threads.do(task, "delete-branch", 409)
    gate.open()
    assert (merge.wait(90), "fails its checks" in threads.do(task, "merge", 409)) == (1, True)
    assert "last merge failed" in threads.do(task, "delete-branch", 409)
    repo.git("rm", "moved")
    repo.commit({})
    assert threads.do(task, "merge").endswith(repo.tip("main"))
    threads.do(task, "delete-branch")

    repo.git("switch", other["branch"])
    theirs = repo.commit({"theirs": ""})
    assert "checked out" in threads.do(other, "delete-branch", 409)
    repo.git("switch", "main")
    threads.do(other, "delete-branch")
    assert (set(repo.branches()), repo.read("main", "answer.py")) == ({"main"}, "ANSWER = 42")
    kept = Repo(stack.mirror_of(other, tmp_path / "kept"))
    assert (kept.tip(other["branch"]), kept.tip(f"kept/deleted-{theirs[:8]}")) == (
        other["receipt"]["commit"],
        theirs,
    )
    assert "no configured forge" in threads.do(other, "create-pr", 409)


@pytest.mark.slow
def test_create_pr_opens_one_pull_request(new_in_process, gitea):
    project = gitea.new_project({"answer.py": "ANSWER = 41\n"})
    stack = new_in_process(
        gitea.config(0, project=project) + f'deliver = "branch"\nchecks = ["{CHECK}"]\n'
    ).up()
    threads, task = Threads(stack), stack.run(FIX, "app")
    assert "no accepted commit" in threads.do(stack.run("false", "app"), "create-pr", 409)
    assert [threads.do(task, "create-pr") for _ in range(2)] == [
        pull["url"] for pull in project.pulls()
    ] * 2
    assert (threads.get(task)["status"], threads.get(task)["pr_url"]) == (
        "completed",
        project.pulls()[0]["url"],
    )
    assert "pull request is open" in threads.do(task, "delete-branch", 409)
    threads.do(task, "merge")
    threads.do(task, "delete-branch")
    assert (project.pulls()[0]["state"], project.tip(task["branch"])) == ("merged", None)


def test_a_client_that_stops_reading_is_dropped_and_the_others_lose_no_line(plain_stack):
    threads, address, narrow = Threads(plain_stack), urlsplit(plain_stack.url), socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    narrow.connect((address.hostname, address.port))
    with (
        listening(f"{threads.url}/ws", sock=narrow, max_queue=1) as stuck,
        listening(f"{threads.url}/ws") as keen,
    ):
        task = threads.start("""seq 20000; python3 -c 'print("é" * 3_000_000)'; printf end""")
        keen.until("task-update", id=task["id"], status="completed")
        lines = [one["content"] for one in keen.heard("log", worker_id=task["id"])]
        assert lines[:20000] == [str(number + 1) for number in range(20000)]
        assert ("".join(lines[20000:-1]), lines[-1]) == ("é" * 3_000_000, "end")
        plain_stack.run("sleep 4.5")  # past `socket_stall_seconds`
        with pytest.raises(ConnectionClosed):
            stuck.until("task-update", id=task["id"], status="completed")


def test_only_the_listed_origins_get_in(plain_stack):
    http = plain_stack.http
    url = f"{plain_stack.url}/api/tasks"
    allowed = {"Origin": "http://localhost:5173"}
    asking = {
        "Access-Control-Request-Method": "PATCH",
        "Access-Control-Request-Headers": "content-type",
    }
    for response in (http.options(url, headers=allowed | asking), http.post(url, headers=allowed)):
        assert response.headers["Access-Control-Allow-Origin"] == allowed["Origin"]
    assert http.get(url, headers={"Origin": "http://localhost:5174"}).status_code == 403
    with listening(f"{plain_stack.url}/ws", origin=allowed["Origin"]) as listener:
        listener.until("connection_established")
    with (
        pytest.raises(InvalidStatus, match="403"),
        listening(f"{plain_stack.url}/api/ws", origin="http://other.test"),
    ):
        pass


def test_the_error_texts(threads):
    task = threads.stack.finish(threads.send("POST", "", {"prompt": "true"}, 201))
    for path in ("", f"/{task['id']}/continue", f"/{task['id']}/retry"):
        for body in (b"{", [], {"message": 5}):
            assert threads.send("POST", path, body, 400) == "Invalid JSON request body"
        for body in (b"", {"message": " "}):
            assert threads.send("POST", path, body, 400) == "Message is required"
    posts = (
        "stop",
        "continue",
        "interrupt",
        "abort",
        "retry",
        "merge",
        "delete-branch",
        "create-pr",
    )
    for method, part in [
        *(("POST", f"/{verb}") for verb in posts),
        ("GET", "/logs"),
        ("GET", "/thread"),
    ]:
        assert threads.send(method, f"/deadbeef{part}", {"message": "Hi"}, 404) == "Task not found"
        assert {threads.send(method, f"/{name}{part}", None, 400) for name in ("", "%20")} == {
            "Task ID is required"
        }
    assert threads.send("PATCH", "/deadbeef", {}, 404) == "Task not found"
    assert {threads.get(task, "/logs", 400, tail=bad) for bad in ("x", -1)} == {
        "Invalid tail parameter"
    }
    assert threads.get(task, "/thread", 400, offset=-1) == "Invalid offset parameter"
    for name in (
        "limit",
        "cursor",
        "status",
        "started_after",
        "started_before",
        "sort_by",
        "sort_order",
    ):
        for bad in ("101", "2025-01-01"):
            assert threads.send("GET", "", None, 400, **{name: bad}) == f"Invalid {name} parameter"
    (threads.stack.data / "logs" / f"{task['id']}.log").unlink()
    assert threads.get(task, "/logs", 404) == "Log file not found"
    assert threads.stack.http.get(f"{threads.stack.url}/contracts/threads/healthz").text == "ok"


def test_lists_open_contracts_and_failures(new_stack):
    """With no worker, so that every task stays as it is put."""
    settings = (
        '[orchestrator]\ndefault_agent = "shell"\napi_key = "key"\nopen_contracts = ["threads"]\n'
    )
    stack = new_stack(settings + '[engine]\naddress = "127.0.0.1:1"').up(verb="serve")
    threads = Threads(stack)

    def listed(**query):
        page, found = {"has_more": True, "next_cursor": ""}, []
        while page["has_more"]:
            found += (
                page := threads.send("GET", "", limit=2, cursor=page["next_cursor"], **query)
            )["tasks"]
        assert (page["total"], "next_cursor" in page) == (len(found), False)
        return found

    made = [threads.start("true") for _ in range(7)]
    for task, verb in zip(made[::2], ("stop", "abort", "interrupt", "stop"), strict=True):
        threads.do(task, verb)
    made = [threads.get(task) for task in made]
    assert (listed(), threads.get(made[1], "/logs")) == (made[::-1], "")
    for key in ("started", "status", "id"):
        ascending = sorted(made, key=lambda task: task[key])
        assert [listed(sort_by=key, sort_order=order) for order in ("asc", "desc")] == [
            ascending,
            ascending[::-1],
        ]
    assert listed(status="stopped, aborted") == [made[6], made[2], made[0]]
    bounds = {"started_after": made[1]["started"], "started_before": made[3]["started"]}
    assert listed(status="running", **bounds) == [made[3], made[1]]
    assert threads.send("GET", "", cursor="1672531200_abc123")["tasks"] == []
    assert (
        stack.http.get(
            f"{threads.url}/tasks?started_after=2025-06-04T16:14:07.975328556+07:00"
        ).json()["total"]
        == 7
    )

    for header in ({"Origin": "http://other.test"}, {"Host": "rebound.test"}):
        assert stack.http.get(f"{threads.url}/tasks", headers=header).status_code == 401
    assert [
        stack.http.get(f"{stack.url}/{path}").status_code for path in ("tasks", "api/v1/tasks")
    ] == [401, 401]
    with pytest.raises(InvalidStatus, match="401"), listening(f"{stack.url}/ws?key=wrong"):
        pass
    with listening(f"{stack.url}/ws?key=key") as keyed, listening(f"{threads.url}/ws") as unkeyed:
        stack.http.delete(f"{stack.url}/tasks/{made[1]['id']}", headers={"X-API-Key": "key"})
        keyed.until("task_cancelled")
        unkeyed.until("task-update", status="stopped")
        threads.send("DELETE", f"/{made[5]['id']}", expect=204)
        keyed.until("task_cancelled", taskId=made[5]["id"])

    with contextlib.closing(
        sqlite3.connect(stack.data / "shiftboss.db", isolation_level=None)
    ) as store:
        store.execute("UPDATE tasks SET document = '{}'")
        store.execute(
            "CREATE TRIGGER no BEFORE INSERT ON tasks BEGIN SELECT raise(ABORT, 'no'); END"
        )
    assert threads.send("POST", "", {"message": "true"}, 500) == "Failed to start task"
    for verb in ("stop", "continue"):
        assert threads.do(made[3], verb, 500, "Hi") == f"Failed to {verb} task"
    assert threads.get(made[3], "/thread", 500) == "Failed to retrieve thread messages"
    assert threads.get(made[3], "/logs", 500) == "Failed to read log file"


@pytest.mark.slow
def test_the_feed_works_when_the_worker_is_another_process(plain_stack, new_stack):
    api = new_stack(
        f'orchestrator.default_agent = "shell"\nengine.address = "{plain_stack.server["engine"]}"'
    )
    threads = Threads(api.up(verb="serve"))
    with listening(f"{threads.url}/ws") as listener:
        task = threads.start('echo "attempt $SHIFTBOSS_ATTEMPT"; seq 300; printf last')
        api.spawn("worker")
        for _ in range(2):
            listener.until("task-update", status="completed")
            threads.do(task, "retry", message="Again")
        listener.until("task-update", status="completed")
    lines = [one["content"] for one in listener.heard("log")]
    assert (
        lines
        == threads.get(task, "/logs").splitlines()
        == api.cli("logs", "-f", task["id"]).stdout.splitlines()
    )
    assert [one["status"] for one in listener.heard("task-update")] == ["running", "completed"] * 3
