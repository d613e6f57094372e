"""The control API: its errors, its limits and who may call it."""

import concurrent.futures
import json
import os

import httpx
import pytest

from tests.support.repos import FIX, Repo, git


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b'{"prompt": ', 400, "not valid JSON"),
        (b"\xff\xfe\xfd", 400, "not valid JSON"),
        (b'{"prompt": "x", "timeout_seconds": NaN}', 400, "not valid JSON"),
        (b"[" * 101 + b"]" * 101, 400, "limits.json_depth"),
        (b"[" * 100_000, 400, "limits.json_depth"),
        (b"[]", 422, "must be an object"),
        (b"", 422, "`prompt` is required"),
        ({"prompt": " \n"}, 422, "`prompt` must not be empty"),
        ({"prompt": "a\0b"}, 422, "NUL"),
        ({"prompt": "\ud800"}, 422, "nicode"),
        ({"\ud800": 1}, 422, "request"),
        ({"cheks": ["true"]}, 422, "Did you mean `checks`?"),
        ({"agent": "shel"}, 422, "Did you mean `shell`?"),
        ({"auth": "login"}, 422, "no login of its own"),
        ({"agent": "codex", "auth": "login", "budget_usd": 1}, 422, "budget cannot hold"),
        ({"budget_usd": -1}, 422, "budget_usd"),
        ({"repo": "/no/such/repo"}, 422, "/no/such/repo does not exist"),
        ({"repo": "/etc"}, 422, "not the top of a git repo"),
        ({"repo": "nameless"}, 422, "nameless"),
        ({"id": "a\nb"}, 422, "`id` must be one line"),
        ({"priority": "soon"}, 422, "low, normal, high, urgent"),
        ({"timeout_seconds": 0}, 422, "timeout_seconds"),
        ({"max_retries": True}, 422, "max_retries"),
        ({"copy": ["../secret"]}, 422, "inside the repo"),
        ({"copy": ["absent"]}, 422, "absent"),
        ({"depends_on": [str(number) for number in range(1001)]}, 413, "limits.dependencies"),
        ({"prompt": "x" * 9_000_000}, 413, "limits.json_body_bytes"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_a_bad_request_names_its_cause_and_makes_nothing(stack, body, status, cause):
    if isinstance(body, dict):
        body = json.dumps({"prompt": "true", "agent": "shell"} | body)
    newest = stack.http.get(stack.at(), params={"limit": 1}).json()["next_cursor"]
    response = stack.http.post(stack.at(), content=body)
    assert (response.status_code, response.headers["Content-Type"]) == (
        status,
        "application/problem+json",
    )
    assert response.json()["status"] == status
    assert cause in response.json()["detail"]
    assert stack.http.get(stack.at(), params={"limit": 1}).json()["next_cursor"] == newest


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "/nope", 404),
        ("GET", "/%00%ff", 404),
        ("GET", "/nope/logs", 404),
        ("POST", "/nope/stop", 404),
        ("GET", "?cursor=x", 400),
        ("GET", "?limit=0", 400),
        ("GET", "?state=asleep", 400),
        ("GET", "?label=%00", 400),
        ("GET", "?limit=nan", 400),
        ("DELETE", "", 405),
    ],
)
def test_every_error_is_a_problem_document(stack, method, path, status):
    response = stack.http.request(method, stack.at() + path)
    assert (response.status_code, response.headers["Content-Type"]) == (
        status,
        "application/problem+json",
    )


def test_any_id_can_be_addressed_and_so_can_its_alias(stack, repo):
    task = stack.run(FIX, repo, id="org/repo#42 é%2F/stop")
    assert stack.get({"id": task["alias"]})["id"] == "org/repo#42 é%2F/stop"
    assert "+ANSWER = 42" in stack.cli("diff", task["id"]).stdout
    assert [stack.post("true", id=name).status_code for name in (task["id"], task["alias"])] == [
        409,
        409,
    ]


def test_an_idempotency_key_makes_one_task(stack):
    def post(prompt):
        return stack.http.post(
            stack.at(), json={"prompt": prompt, "agent": "shell"}, headers={"Idempotency-Key": "k"}
        )

    with concurrent.futures.ThreadPoolExecutor(5) as threads:
        answers = list(threads.map(post, ["true"] * 5))
    assert len({(answer.status_code, answer.json()["id"]) for answer in answers}) == 1
    assert post("false").status_code == 422


def test_a_verb_that_the_state_does_not_allow_is_409(stack, agent):
    for verb in ("retry", "merge", "deliver"):
        assert "is running" in stack.steer(agent.task, verb, status=409)["detail"]
    stack.steer(agent.task, "reply", status=422)
    assert stack.http.get(stack.at(agent.task), params={"wait": 0.05}).json()["state"] == "running"
    assert stack.http.post(stack.at(agent.task, "/stop")).status_code == 202


def test_the_api_describes_itself(stack):
    paths = stack.http.get(f"{stack.url}/openapi.json").json()["paths"]
    body = paths["/control/v1/tasks"]["post"]["requestBody"]["content"]["application/json"][
        "schema"
    ]
    assert body["required"] == ["prompt"]


def test_huge_output_and_a_huge_prompt_are_kept_whole(stack, repo):
    prompt = (
        "head -c 20000000 /dev/zero | tr '\\0' x; echo; seq 100000; printf '\\xff'\n"
        f"#{'p' * 3_000_000}"
    )
    task = stack.run(prompt, repo)
    log = stack.http.get(stack.at(task, "/logs")).content
    assert (
        log
        == b"x" * 20_000_000 + b"\n" + b"".join(b"%d\n" % n for n in range(1, 100_001)) + b"\xff"
    )
    assert stack.log(task, tail=3) == "99999\n100000\n\ufffd"
    assert stack.http.get(stack.at(task, "/prompt")).text == prompt
    assert len(json.dumps(task)) < 10_000


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "evil.example"}, 403),
        ({"Host": "127.0.0.1.evil.example"}, 403),
        ({"Origin": "http://evil.example"}, 403),
        ({"Origin": "http://localhost:1"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
        ({"Host": "[::1]:1"}, 200),
    ],
)
def test_with_no_key_a_web_page_cannot_reach_the_api(stack, headers, status):
    assert stack.http.get(stack.at(), headers=headers).status_code == status


def test_with_a_key_only_its_holders_operate(new_in_process, new_agent, repo):
    stack = new_in_process(
        '[orchestrator]\napi_key = "${MY_KEY}"', key="s3cret", MY_KEY="s3cret"
    ).up()
    agent = new_agent(stack, then=FIX)
    with httpx.Client(trust_env=False) as anyone:
        for offer in ("", "Bearer wrong", f"Bearer {agent.token}", "Basic !!!"):
            for url in (
                stack.at(),
                stack.at(agent.task, "/logs"),
                stack.at(agent.task, "/git/info/refs?service=git-upload-pack"),
            ):
                assert anyone.get(url, headers={"Authorization": offer}).status_code == 401
        assert anyone.get(
            stack.at(), headers={"Authorization": "Bearer s3cret", "Host": "boss.example"}
        ).is_success
        assert [anyone.get(f"{stack.url}/{path}").status_code for path in ("ready", "healthz")] == [
            200,
            200,
        ]
    assert stack.http.get(f"{stack.url}/agent/task").status_code == 401
    assert (
        "No model is configured" in agent.http.post("chat/completions", json={"messages": []}).text
    )
    assert "s3cret" not in str(agent.environment)
    agent.gate.open()
    stack.finish(agent.task)
    stack.cli("checkout", agent.task["id"], cwd=repo)
    assert "API key" in stack.cli("ls", status=1, SHIFTBOSS_API_KEY="wrong").stderr


def test_each_limit_can_be_set_and_is_named_when_passed(new_in_process, new_agent, tmp_path):
    limits = "open_tasks = 1\npush_bytes = 100_000\nmodel_request_bytes = 1000\nlog_bytes = 4000"
    stack = new_in_process(f"[limits]\n{limits}").up()
    agent = new_agent(stack, then="seq 100000")
    refused = stack.post("true")
    assert (refused.status_code, "limits.open_tasks" in refused.text) == (429, True)
    chunked = agent.http.post("chat/completions", content=iter([b" " * 600] * 2))
    assert (
        chunked.status_code,
        "limits.model_request_bytes" in chunked.json()["error"]["message"],
    ) == (413, True)

    git(tmp_path, "clone", agent.git_url, "clone")
    clone = Repo(tmp_path / "clone")
    for size in (200_000, 3_000_000):
        clone.commit({"big": os.urandom(size)})
        assert "limits.push_bytes" in clone.git("push", check=False).stderr
    assert stack.diff(agent.task) == ""

    agent.gate.open()
    log = stack.log(stack.finish(agent.task))
    assert (log[:6], log[-13:], len(log) < 4100) == ("1\n2\n3\n", "99999\n100000\n", True)
    assert "limits.log_bytes" in log
