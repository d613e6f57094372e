"""Requests that are too large or never end, and tasks and batches that are very large."""

import json
import socket

import pytest

from tests.support.repos import FIX


@pytest.fixture
def impatient(new_in_process):
    return new_in_process("[limits]\nidle_seconds = 1\nheader_bytes = 8192").up()


def exchange(stack, data):
    """All that the server sends until it closes the connection."""
    host, port = stack.url.removeprefix("http://").split(":")
    with socket.create_connection((host, port), timeout=60) as connection:
        connection.sendall(data)
        with connection.makefile("rb") as answer:
            return answer.read()


POST = b"POST /control/v1/tasks HTTP/1.1\r\nHost: localhost\r\n"


@pytest.mark.parametrize(
    "data",
    [
        b"",
        b"\r\n",
        b"GET /healthz HTTP/1.1\r\nHost: loc",
        POST + b"Content-Length: 10\r\n\r\n{",
        POST + b"Transfer-Encoding: chunked\r\n\r\n1\r\n{\r\n",
    ],
)
def test_an_idle_or_half_sent_connection_is_closed(impatient, data):
    assert exchange(impatient, data) == b""
    assert "Traceback" not in impatient.output


def test_a_half_sent_request_after_a_whole_one_is_closed_too(impatient):
    answer = exchange(impatient, b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\nGET /hea")
    assert answer.endswith(b"ok")


@pytest.mark.parametrize("head", [b"X: %s\r\n" % (b"x" * 9000), b"X: y\r\n" * 2000])
def test_headers_past_the_limit_are_refused_by_name(impatient, head):
    answer = exchange(impatient, POST + head + b"\r\n")
    assert (answer.split()[1], b"limits.header_bytes" in answer) == (b"431", True)


def test_a_long_body_and_a_slow_answer_are_not_cut_off(impatient, repo):
    assert impatient.run(f"sleep 3; {FIX} # {'x' * 500_000}", repo)["state"] == "completed"


def test_a_list_gives_counts_in_place_of_file_names_on_request(stack, repo):
    stack.run("seq 2000 | split -l1 -a4 - file-", repo, labels=["many"])
    whole, counted = (
        stack.http.get(stack.at(), params={"label": "many", "files": files})
        for files in ("names", "count")
    )
    assert [one.json()["tasks"][0]["file_count"] for one in (whole, counted)] == [2000, 2000]
    assert len(counted.content) < 5000 < len(whole.content)
    assert "2000 files +2000" in stack.cli("ls", "--label", "many").stdout.replace(",", "")
    (task,) = json.loads(stack.cli("ls", "--label", "many", "--json").stdout)["tasks"]
    assert len(task["receipt"]["files"]) == 2000


def test_a_diff_that_is_read_in_another_process_gives_the_same_warnings(stack, repo):
    task = stack.run("seq 200000 > data.csv; echo AKIA$(seq -s '' 10 17) >> data.csv", repo)
    assert task["receipt"]["doubts"] == ["A likely secret was added: data.csv."]


def test_a_long_batch_is_stored_whole_or_not_at_all(new_in_process, repo):
    stack = new_in_process("limits.open_tasks = 300").up()

    def submit(count, **last):
        fields = {"prompt": "true", "agent": "shell", "repo": str(repo), "mode": "http_pull"}
        tasks = {
            f"line {n}": fields | {"id": f"t{n}", "depends_on": ["t0"] * bool(n)}
            for n in range(count)
        }
        tasks[f"line {count - 1}"] |= last
        return stack.http.post(f"{stack.url}/control/v1/batches", json={"tasks": tasks})

    for last, problem in (({"id": "t1"}, "exists"), ({"depends_on": ["t250"]}, "does not exist")):
        detail = submit(250, **last).json()["detail"]
        assert (detail.startswith("line 249: "), problem in detail) == (True, True)
    assert submit(301).status_code == 429
    assert submit(250).json()["tasks"] == [f"t{n}" for n in range(250)]
    listed = stack.http.get(stack.at(), params={"limit": 1000}).json()["tasks"]
    assert [task["id"] for task in reversed(listed)] == [f"t{n}" for n in range(250)]


def test_null_in_a_line_of_a_batch_means_not_given(stack, repo, tmp_path):
    nulls = dict.fromkeys(("budget_usd", "checks", "repo", "base", "agent", "labels", "id"))
    (tmp_path / "batch").write_text(json.dumps({"prompt": FIX} | nulls))
    options = ("--budget", "2", "--check", "true", "--agent", "shell", "--repo", repo, "--json")
    (name,) = json.loads(stack.cli("run", "--file", tmp_path / "batch", *options).stdout)["tasks"]
    task = stack.get({"id": name})
    assert (task["budget_usd"], task["checks"], task["repo"]) == (2, ["true"], str(repo))
