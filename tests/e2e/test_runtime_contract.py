"""The runtime contract, at the root and below its own prefix, and `invoke`."""

import contextlib
import json
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

import psutil
import pytest

from adapters.tools.toolbox import Toolbox
from domain.config import Agent, Tool
from domain.llm.messages import ToolCall
from tests.support.forge import Front
from tests.support.ports import own_port
from tests.support.provider import config_for, in_turn
from tests.support.runtime import Runtime, example, texts
from tests.support.stack import Stack
from tests.support.waiting import eventually

MCP_SERVER = Path(__file__).parents[1] / "support" / "mcp_server.py"
CONFIG = """
[orchestrator]
api_key = "key"
[providers]
responses = {{ api = "responses", base_url = "{provider}" }}
anthropic = {{ api = "anthropic", base_url = "{provider}" }}
[models]
responses = {{ provider = "responses", name = "r" }}
anthropic = {{ provider = "anthropic", name = "a" }}
[agents]
handy = {{ harness = "builtin", tools = ["echo", "slow", "order", "counter"], burst = 99 }}
hasty = {{ harness = "builtin", timeout_seconds = 0.5 }}
rare = {{ harness = "builtin", requests_per_second = 0.001, burst = 1 }}
short = {{ harness = "builtin", window = 4, prompt = "For {{{{user_id}}}} {{{{other}}}}" }}
brief = {{ harness = "builtin", window = 4, memory = "summary" }}
fleeting = {{ harness = "builtin", session_seconds = 0.01 }}
responses = {{ harness = "builtin", model = "responses", tools = "echo" }}
anthropic = {{ harness = "builtin", model = "anthropic", tools = "echo" }}
limited = {{ harness = "builtin", tools = "echo", max_turns = 2 }}
narrow = {{ harness = "builtin", tools = "echo", max_turns = 2, window = 2 }}
coder = {{ tools = ["run", "echo"] }}
[pipelines.limited.steps]
first = {{ agent = "limited" }}
second = {{ agent = "limited", depends_on = "first" }}
[tools]
echo = {{ kind = "command", command = ["sh", "-c", "cat; echo $SECRET"] }}
slow = {{ kind = "command", command = ["sleep", "99"], timeout_seconds = 0.2 }}
order = {{ kind = "http", method = "GET", url = "{shop}/orders/{{id}}?key=1", \
headers = {{ X-Shop = "ours" }} }}
counter = {{ kind = "mcp", command = ["{python}", "{mcp}"] }}
"""


@pytest.fixture(scope="module")
def served(tmp_path_factory, shared_provider, engine):
    def shop(request):
        return (
            404 if "none" in request.path else 200,
            {},
            {"path": request.path, "shop": request.headers["X-Shop"]},
        )

    with contextlib.closing(Front(shop)) as front:
        config = CONFIG.format(
            provider=shared_provider.url, shop=front.url, python=sys.executable, mcp=MCP_SERVER
        )
        config += example("support") + config_for(shared_provider)
        with contextlib.closing(
            Stack(tmp_path_factory.mktemp("runtime"), config, "key", SECRET="leaked", engine=engine)
        ) as stack:
            yield stack.up()
            assert "Traceback" not in stack.output


@pytest.fixture(params=["", "/contracts/runtime"])
def runtime(request, served, provider):
    return Runtime(served, request.param)


def calls(*tools):
    return lambda call: call.say("", *tools)


def test_the_example_agent_answers_with_its_tool_and_is_counted(runtime, provider):
    def counts():
        of = {"agent": "support-bot"}
        return [
            runtime.agent("support-bot")["total_invocations"],
            runtime.metric("invocations_total", status="completed", **of),
            runtime.metric("invocation_duration_seconds_bucket", le="+Inf", **of),
            runtime.metric("tokens_total", type="output", **of),
            *(
                runtime.metric("tool_calls_total", tool="lookup-order", status=one, **of)
                for one in ("success", "error")
            ),
        ]

    before = counts()
    provider.script = in_turn(calls(*(("lookup-order", {"order_id": n}) for n in ("12345", "1"))))
    answer = runtime.ask("support-bot", variables={"customer_name": "Ada {{customer_name}}"})
    found, missing = answer.pop("tool_calls")
    assert answer.pop("duration_ms") >= found.pop("duration_ms") > 0
    tokens = {"input": 14, "output": 14, "cache_read": 8, "total": 36}
    assert answer.pop("stop_reason") == "end_turn"
    assert answer == {"output": "All done", "tokens": tokens, "turns": 2, "session_id": ""}
    output = {"status": "shipped", "carrier": "post"}
    assert found == {
        "id": found["id"],
        "tool_name": "lookup-order",
        "input": {"order_id": "12345"},
        "output": output,
    }
    assert "There is no order 1." in missing["error"]
    assert missing["error"] in texts(provider.requests[1])[-1]
    assert texts(provider.requests[0])[0].startswith("You help Ada {{customer_name}} with")
    assert [now - then for now, then in zip(counts(), before, strict=True)] == [1, 1, 1, 14, 1, 1]
    listed = {
        "fqn": "shiftboss/Agent/support-bot",
        "model": "scripted",
        "strategy": "react",
        "status": "running",
    }
    assert runtime.agent("support-bot").items() >= (listed | {"skills": ["lookup-order"]}).items()


def test_text_is_streamed_as_the_model_makes_it(runtime, provider):
    heard = threading.Event()

    def slowly(call):
        call.begin_stream()
        call.event({"choices": [{"delta": {"content": "One\n"}}]})
        assert heard.wait(60)
        call.event({"choices": [{"delta": {"content": "two"}, "finish_reason": "stop"}]})
        call.chunk(b"")

    provider.script, events = in_turn(calls(("lookup-order", {"order_id": "12346"})), slowly), []
    for kind, data in runtime.stream("support-bot"):
        events.append((kind, data))
        if kind == "text":
            heard.set()
    assert [kind for kind, _ in events] == [
        "tool_call_start",
        "tool_call_end",
        "text",
        "text",
        "done",
    ]
    start, end, one, two, done = (data for _, data in events)
    assert (start["id"], start["input"], end["output"]) == (
        end["id"],
        {"order_id": "12346"},
        {"status": "being packed"},
    )
    assert done.pop("stop_reason") == "end_turn"
    assert (one["text"] + two["text"], set(done)) == (
        "One\ntwo",
        {"tokens", "turns", "duration_ms", "session_id"},
    )

    provider.script = lambda call: call.answer(400, {"error": {"message": "No such deployment"}})
    (_, error), (last, done) = runtime.stream("support-bot")
    assert done["stop_reason"] == "error"
    assert (error["error"], "No such deployment" in error["message"], last) == (
        "internal_error",
        True,
        "done",
    )


@pytest.mark.parametrize("api", ["responses", "anthropic"])
def test_a_stream_works_over_the_other_apis(served, provider, api):
    provider.script = in_turn(calls(("echo", {"a": 1})))
    events = list(Runtime(served).stream(api))
    assert (events[1][1]["output"], "".join(data.get("text", "") for _, data in events)) == (
        {"a": 1},
        "All done",
    )


def test_no_line_of_a_stream_is_too_long_for_a_client(served, provider):
    runtime, text = Runtime(served), "é😀\n" * 20_000
    provider.script = in_turn(calls(("echo", {"text": text})), lambda call: call.say(text))
    start, end, *pieces, done = (data for _, data in runtime.stream("limited"))
    assert start["truncated"] is end["truncated"] is True
    assert ("".join(piece["text"] for piece in pieces), done["stop_reason"]) == (text, "end_turn")

    provider.script = in_turn(calls(("echo", {"text": text})))
    assert runtime.ask("limited")["tool_calls"][0]["output"] == {"text": text}


def never_done(call):
    results = [message for message in call.body["messages"] if message["role"] == "tool"]
    call.say(f"Seen {len(results)}", ("echo", {"a": 1}), ("echo", {"b": 2}))


def test_reaching_max_turns_gives_the_answer_so_far(runtime, provider):
    provider.script = never_done
    answer = runtime.ask("limited")
    assert (answer["stop_reason"], answer["output"]) == ("max_turns", "Seen 0\n\nSeen 2")
    assert (answer["turns"], len(provider.requests), len(answer["tool_calls"])) == (2, 2, 4)

    events = list(runtime.stream("limited"))
    assert "error" not in dict(events)
    assert (events[-1][0], events[-1][1]["stop_reason"]) == ("done", "max_turns")

    provider.script = calls(("nothing", {}))
    answer = runtime.ask("short")
    assert (answer["stop_reason"], answer["output"], answer["turns"]) == ("max_turns", "", 10)


@pytest.mark.parametrize(("agent", "kept_rounds"), [("limited", 2), ("narrow", 0)])
def test_a_session_goes_on_after_max_turns(served, provider, agent, kept_rounds):
    runtime, provider.script = Runtime(served), never_done
    name = runtime.post(f"agents/{agent}/sessions", 201)["session_id"]
    path = f"agents/{agent}/sessions/{name}"
    assert runtime.post(path, message="Look")["stop_reason"] == "max_turns"

    provider.script = in_turn()
    assert runtime.post(path, message="Go on")["stop_reason"] == "end_turn"
    messages = provider.requests[-1].body["messages"]
    rounds = ["assistant", "tool", "tool"] * kept_rounds
    assert [message["role"] for message in messages] == ["user", *rounds, "assistant", "user"]
    called = [call["id"] for message in messages for call in message.get("tool_calls", ())]
    assert called == [message["tool_call_id"] for message in messages if message["role"] == "tool"]


def cut_off(call):
    call.say("I was about to", cut_off=True)


@pytest.mark.parametrize(("script", "reason"), [(never_done, "max_turns"), (cut_off, "max_tokens")])
def test_an_unfinished_answer_is_named_by_the_command(served, provider, script, reason):
    provider.script = script
    result = served.cli("invoke", "limited", "--json", "Look")
    assert (json.loads(result.stdout)["stop_reason"], reason in result.stderr) == (reason, True)


def test_a_step_fails_at_max_turns_and_completes_with_an_answer_that_was_cut_off(served, provider):
    provider.script = cut_off
    assert Runtime(served).post("pipelines/limited/run")["status"] == "completed"

    provider.script = never_done
    run = Runtime(served).post("pipelines/limited/run")
    first, second = run["steps"].values()
    assert (run["status"], first["status"], second["status"]) == ("failed", "failed", "skipped")
    assert (first["output"], "max_turns" in first["error"]) == ({}, True)


def test_each_kind_of_tool_takes_arguments_as_data_and_fails_softly(served, provider):
    hostile, runtime = {"text": "'; touch oops; $(id) é"}, Runtime(served)
    wanted = [
        ("echo", hostile),
        ("order", {"id": "../a?b", "key": 2, "q": "x y"}),
        *[("add", {"amount": 2})] * 2,
    ]
    failing = [
        ("slow", {}),
        ("order", {"id": "none"}),
        ("order", {"id": ".."}),
        ("add", {}),
        ("crash", {}),
    ]
    provider.script = in_turn(
        calls(*wanted, *failing, ("nothing", {}), ("echo", "{\ud83d"), ("add", {"amount": 5}))
    )
    used = runtime.ask("handy")["tool_calls"]
    order = {"path": "/orders/..%2Fa%3Fb?key=1&q=x+y", "shop": "ours"}
    assert [one["output"] for one in (*used[:4], used[-1])] == [
        hostile,
        order,
        {"total": 2},
        {"total": 4},
        {"total": 5},
    ]
    causes = [
        "timed out",
        "404",
        "cannot stand in a URL",
        "amount",
        "failed",
        "no tool",
        "not a JSON object",
    ]
    assert [cause in one["error"] for cause, one in zip(causes, used[4:-1], strict=True)] == [
        True
    ] * 7
    assert provider.requests[0].tools == ["echo", "slow", "order", "add", "crash"]

    provider.script = in_turn(calls(("echo", {"from": "a task"})))
    assert '{"from": "a task"}' in served.log(served.run("Go", agent="coder"))


async def test_an_mcp_server_at_a_url_offers_its_tools_once_it_is_up():
    port, agent = own_port(), Agent(harness="builtin", tools=["far"])
    far = Tool(kind="mcp", url=f"http://127.0.0.1:{port}/mcp", only="add")
    async with contextlib.aclosing(Toolbox({"far": far})) as toolbox:
        assert await toolbox.offer(agent) == []
        with (
            subprocess.Popen([sys.executable, MCP_SERVER, str(port)]) as server,
            contextlib.ExitStack() as ending,
        ):
            ending.callback(server.kill)
            sockets = psutil.Process(server.pid).net_connections
            eventually(lambda: any(one.status == psutil.CONN_LISTEN for one in sockets()))
            assert [tool.name for tool in await toolbox.offer(agent)] == ["add"]
            assert (
                await toolbox.call(agent, ToolCall(id="1", name="add", arguments='{"amount": 3}'))
            ).value == {"total": 3}


def test_a_session_keeps_a_window_and_takes_its_messages_in_turn(runtime, provider):
    before = runtime.agent("short")["active_sessions"]
    opened = runtime.post("agents/short/sessions", 201, metadata={"user_id": 7})
    assert (opened["agent"], datetime.fromisoformat(opened["created_at"]).tzname()) == (
        "short",
        "UTC",
    )
    name, provider.script = opened["session_id"], lambda call: call.say(f"Re {texts(call)[-1]}")
    path = f"agents/short/sessions/{name}"
    with ThreadPoolExecutor(3) as threads:
        answers = list(threads.map(lambda message: runtime.post(path, message=message), "abc"))
    assert [(one["output"], one["session_id"]) for one in answers] == [
        (f"Re {one}", name) for one in "abc"
    ]
    assert [len(texts(request)) for request in provider.requests] == [2, 4, 6]
    provider.script = in_turn(lambda call: call.answer(400, {}))
    runtime.post(path, 500, message="Lost")
    runtime.ask("short", "d", session_id=name)
    *_, second, _, third = texts(provider.requests[2])
    assert texts(provider.requests[-1]) == [
        "For 7 {{other}}",
        second,
        f"Re {second}",
        third,
        f"Re {third}",
        "d",
    ]

    runtime.post(f"agents/brief/sessions/{name}", 404, message="Not its own")
    assert runtime.agent("short")["active_sessions"] == before + 1
    assert [runtime.stack.http.delete(f"{runtime.url}/{path}").status_code for _ in range(2)] == [
        204,
        404,
    ]
    assert runtime.ask("short", expect=404, session_id=name)["error"] == "not_found"


def test_a_session_can_keep_a_summary_and_expires(served, provider):
    runtime = Runtime(served)
    provider.script = lambda call: call.say("The gist" if "Summarize" in call.text else "Yes")
    name = runtime.post("agents/brief/sessions", 201)["session_id"]
    for message in "abcd":
        runtime.ask("brief", message, session_id=name)
    assert texts(provider.requests[-2])[1] == "user: a\nassistant: Yes\nuser: b\nassistant: Yes"
    assert texts(provider.requests[-1]) == [
        "The conversation so far, in short:\nThe gist",
        "c",
        "Yes",
        "d",
    ]
    name = runtime.post("agents/fleeting/sessions", 201)["session_id"]
    eventually(lambda: not runtime.agent("fleeting")["active_sessions"])
    runtime.ask("fleeting", expect=404, session_id=name)


def test_each_error(runtime, provider):
    http, release = runtime.stack.http, threading.Event()
    for body in (
        b"{",
        b"[]",
        b"{}",
        b'{"message": 1}',
        b'{"message": "a", "variables": {"a": "\\ud800"}}',
    ):
        response = http.post(
            f"{runtime.url}/agents/short/invoke", content=body, headers={"X-Correlation-ID": "c1"}
        )
        assert (response.status_code, response.json()["error"]) == (400, "invalid_request")
        assert response.headers["X-Correlation-ID"] == "c1"
    assert "takes tasks" in runtime.ask("coder", expect=400)["message"]
    assert runtime.ask("unknown-bot", expect=404)["message"] == "Agent 'unknown-bot' not found"
    for path in (
        "agents/none/stream",
        "agents/none/sessions",
        "pipelines/none/run",
        "agents/short/nothing",
    ):
        assert runtime.post(path, 404, message="Hi")["error"] == "not_found"
    assert "pr_url" in runtime.post("pipelines/code-review/run", 400)["message"]
    refused = http.get(f"{runtime.url}/agents", headers={"X-API-Key": "wrong"})
    assert (refused.status_code, refused.json()["error"]) == (401, "unauthorized")
    assert http.get(
        f"{runtime.url}/agents", headers={"X-API-Key": "", "Authorization": "Bearer key"}
    ).is_success

    http.post(f"{runtime.url}/agents/rare/invoke", json={"message": "The only one"})
    assert runtime.ask("rare", expect=429)["error"] == "rate_limited"
    provider.script = lambda call: call.answer(429, {}, Retry_After=3600)
    assert runtime.ask("short", expect=429)["error"] == "rate_limited"
    provider.script = lambda call: release.wait(60)
    assert runtime.ask("hasty", expect=408)["error"] == "timeout"
    release.set()


def test_health_and_the_command(served, provider):
    health = served.http.get(
        f"{served.url}/contracts/runtime/healthz", headers={"X-API-Key": ""}
    ).json()
    listed = served.http.get(f"{served.url}/v1/agents").json()["agents"]
    assert (health["status"], health["agents"], set(health)) == (
        "healthy",
        len(listed),
        {"status", "uptime", "agents", "version"},
    )
    assert re.fullmatch(r"(\d+m)?\d+s", health["uptime"])
    result = served.cli(
        "invoke", "short", "--var", "user_id=a=b", "--session", "new", "-", stdin=b"First"
    )
    session = re.search(r"sess_\w+", result.stderr)[0]
    assert (
        json.loads(served.cli("invoke", "short", "--session", session, "--json", "Second").stdout)[
            "turns"
        ]
        == 1
    )
    assert texts(provider.requests[-1]) == [
        "For a=b {{other}}",
        "First",
        result.stdout.strip(),
        "Second",
    ]


@pytest.mark.slow
def test_a_session_and_a_message_in_flight_survive_a_kill(new_stack, provider, gate):
    tools = '[agents.bot]\nharness = "builtin"\ntools = "wait"\n'
    tools += f'[tools.wait]\nkind = "command"\ncommand = ["sh", "-c", "{gate}"]\n'
    stack = new_stack(tools + config_for(provider)).up()
    provider.script = in_turn(calls(("wait", {})))
    name = Runtime(stack).post("agents/bot/sessions", 201)["session_id"]
    stack.spawn("invoke", "bot", "--session", name, "First")
    gate.wait()
    stack.kill()
    Runtime(stack.up()).ask("bot", "Second", session_id=name)
    first, _, cut_off, *rest = texts(provider.requests[-1])
    assert (first, "interrupted" in cut_off, rest) == ("First", True, ["All done", "Second"])
    assert (len(provider.requests), gate.arrivals) == (3, 1)

    provider.script = lambda call: (stack.process.terminate(), stack.process.wait())
    assert Runtime(stack).ask("bot", expect=503)["error"] == "unavailable"
