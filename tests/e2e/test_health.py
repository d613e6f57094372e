"""What `/healthz` gives to each contract's clients, and when `/ready` first says yes."""

import contextlib

import httpx
import pytest

from tests.support.ports import own_port
from tests.support.waiting import eventually

JSON = "application/json"


def test_healthz_answers_each_client_in_the_form_that_it_parses(stack):
    def health(headers, prefix=""):
        return stack.http.get(f"{stack.url}{prefix}/healthz", headers=headers)

    for content_type in (JSON, "Application/JSON; charset=utf-8"):
        answer = health({"Content-Type": content_type}).json()
        types = {name: type(value) for name, value in answer.items()}
        assert types == {"status": str, "uptime": str, "agents": int, "version": str}

    for headers in ({"Accept": JSON}, {"Accept": JSON, "Content-Type": JSON}):
        answer = health(headers).json()
        assert (type(answer["uptime"]), type(answer["tasks"])) == (int, dict)

    assert health({}).text == health({"Content-Type": "text/plain"}).text == "ok"
    for contract in ("agent", "fleet", "threads"):
        assert health({"Content-Type": JSON}, f"/contracts/{contract}").text == "ok"


@pytest.mark.parametrize("verb", ["up", "serve"])
def test_a_server_is_not_ready_before_commands_can_find_it(new_stack, verb):
    stack, port = new_stack(""), own_port()
    process = stack.spawn(verb, "--port", port)

    def is_ready():
        assert process.poll() is None, stack.output
        with contextlib.suppress(httpx.ConnectError):
            return stack.http.get(f"http://127.0.0.1:{port}/ready?only=store").is_success

    eventually(is_ready)
    assert stack.server.get("pid") == process.pid


def test_a_live_worker_does_not_make_up_for_a_missing_server_file(new_stack):
    stack = new_stack("").up()
    url = f"{stack.url}/ready"
    assert stack.http.get(url).status_code == 200
    (stack.data / "server.json").unlink()
    answer = stack.http.get(url)
    assert (answer.status_code, "server.json" in answer.text) == (503, True)
