"""`coder`, and the Invocation workflow behind it."""

import json
import threading

import pytest
from temporalio.client import Client

from tests.support.provider import config_for, in_turn
from tests.support.repos import CHECK, FIX
from tests.support.waiting import eventually


def results(call):
    return [message["content"] for message in call.body["messages"] if message["role"] == "tool"]


def test_one_key_in_the_environment_is_enough(new_stack, provider, repo):
    provider.script = in_turn(FIX)
    stack = new_stack(
        ANTHROPIC_API_KEY="sk-mine\n", ANTHROPIC_BASE_URL=provider.url.removesuffix("/v1")
    )
    result = stack.cli("run", "--check", CHECK, "--budget", "1", "Mend it", cwd=repo)
    assert all(
        text in result.stdout for text in (f"$ {FIX}", "All done", "verified", "cost     $0.0002")
    )
    assert (provider.requests[0].path, provider.requests[0].headers["x-api-key"]) == (
        "/v1/messages",
        "sk-mine",
    )


def test_with_no_key_run_names_the_installed_clis_and_their_login(new_stack, repo, tmp_path):
    (tmp_path / "codex").symlink_to("/bin/false")
    stack = new_stack(PATH=f"{tmp_path}:/usr/bin:/bin")
    message = stack.cli("run", "Mend it", cwd=repo, status=2).stderr
    assert all(
        text in message
        for text in ("OPENAI_API_KEY", "--agent codex --login", 'agents.codex.auth = "login"')
    )
    assert not stack.data.exists()


def test_its_tools_and_their_errors(stack, provider, repo):
    repo.commit({"dos.txt": "\ufeffone\r\ntwo\r\ntwo\r\n", "Agents.md": "\ufeffAlways be polite."})
    calls = [
        ("read", {"path": "answer.py"}),
        ("edit", {"path": "dos.txt", "old": "one\ntwo", "new": "1\n2"}),
        ("write", {"path": "new/$(file).txt", "content": "é"}),
        ("run", {"command": "echo out; exit 3"}),
        ("run", {"command": "sleep 999", "timeout_seconds": 0.2}),
        ("edit", {"path": "answer.py", "old": "absent", "new": ""}),
        ("read", {"path": "absent"}),
        ("raed", {}),
        ("run", {"cmd": "x"}),
        ("run", '{"command": "cut o'),
    ]
    provider.script = in_turn(lambda call: call.say("Looking.", *calls))
    task = stack.run("Do it", repo, agent="coder", checks=["true"])
    expected = [
        "1\tANSWER = 41",
        "Edited",
        "Wrote",
        "out\n\n(exit 3)",
        "time limit",
        "0 times",
        "No such file",
    ]
    expected += ["Did you mean `read`", "unknown key `cmd`", "not a JSON object"]
    assert [
        text
        for text, result in zip(expected, results(provider.requests[1]), strict=True)
        if text not in result
    ] == []
    assert "Always be polite." in provider.requests[0].body["messages"][0]["content"]
    assert task["receipt"]["files"] == ["dos.txt", "new/$(file).txt"]
    repo.git("switch", task["branch"])
    assert (repo.path / "dos.txt").read_bytes() == "\ufeff1\r\n2\r\ntwo\r\n".encode()


def test_a_reply_reaches_it_at_once_and_a_rejection_continues_its_conversation(
    stack, provider, repo, gate
):
    provider.script = in_turn(f"touch first; {gate}", lambda call: call.say("Done, I think"), FIX)
    task = stack.create("Do it", repo, agent="coder", checks=[CHECK])
    gate.wait()
    stack.steer(task, "reply", "And be quick")
    gate.open()
    assert stack.finish(task)["attempt"] == 2
    assert provider.requests[1].body["messages"][-1] == {"role": "user", "content": "And be quick"}
    assert all(
        text in provider.requests[2].text
        for text in ("touch first", "Done, I think", "failed with exit 1")
    )
    assert [role for role, _ in stack.thread(task)] == [
        "user",
        "user",
        "tool",
        "assistant",
        "system",
        "tool",
        "assistant",
        "system",
    ]


async def test_a_crash_repeats_no_call_and_the_history_holds_no_text(
    new_stack, provider, repo, gate, tmp_path
):
    stack = new_stack(config_for(provider)).up()
    provider.script = in_turn(f"echo >> {tmp_path}/ran", f"{gate}; echo secret-output; {FIX}")
    task = stack.create("Do it\nwith secret-words", repo, agent="coder")
    gate.wait()
    stack.kill()
    gate.open()
    task = stack.up().finish(task)
    assert (task["state"], len(provider.requests), gate.arrivals) == ("completed", 3, 1)
    assert ((tmp_path / "ran").read_text(), results(provider.requests[2])[1]) == (
        "\n",
        "secret-output",
    )
    client = await Client.connect(stack.server["engine"])
    history = await client.get_workflow_handle(f"invocation/{task['id']}/1.1").fetch_history()
    scheduled = [
        event.activity_task_scheduled_event_attributes.activity_type.name
        for event in history.events
    ]
    whole = ["call_model", "call_tool"] * 2 + ["call_model"]
    # After a slow restart, a new run has only the rest.
    assert list(filter(None, scheduled)) in (whole, whole[2:])
    assert b"secret" not in b"".join(event.SerializeToString() for event in history.events)


def test_a_long_task_stays_inside_the_context_and_has_a_limit_of_turns(stack, provider, repo):
    provider.script = lambda call: call.run(f"echo step-{len(provider.requests)}; seq 3000")
    task = stack.run("Never forget this", repo, agent="forgetful")
    assert ("max_turns" in task["error"], len(provider.requests)) == (True, 45)
    assert max(len(call.text) for call in provider.requests) < 8000 * 3
    assert all(text in provider.requests[-1].text for text in ("Never forget this", "step-44\\n1"))


def test_it_shrinks_the_conversation_when_the_provider_says_that_it_is_too_long(
    stack, provider, repo
):
    too_long = {"error": {"message": "This model's maximum context length is 8192 tokens"}}
    steps = in_turn(*["seq 2000"] * 4)
    provider.script = lambda call: (
        call.answer(400, too_long) if len(call.text) > 30_000 else steps(call)
    )
    assert stack.run("Do it", repo, agent="coder")["state"] == "completed"
    assert any(len(call.text) > 30_000 for call in provider.requests)


def test_it_rides_out_a_providers_hiccup_and_an_answer_that_was_cut_off(stack, provider, repo):
    provider.script = in_turn(
        lambda call: call.answer(503, b"Down"), lambda call: call.say("I wi", cut_off=True), FIX
    )
    task = stack.run("Do it", repo, agent="coder", checks=[CHECK], max_retries=0)
    assert (task["state"], task["receipt"]["summary"]) == ("completed", "All done")


def test_its_time_limit_holds_and_stop_reaches_a_model_call(stack, provider, repo):
    provider.script = lambda call: call.run("sleep 999")
    assert "timed out" in stack.run("Do it", repo, agent="coder", timeout_seconds=1)["error"]
    provider.reset()
    hang_up = threading.Event()
    provider.script = lambda call: hang_up.wait(100)
    task = stack.create("Do it", repo, agent="coder")
    eventually(lambda: provider.requests)
    stack.steer(task, "stop")
    assert (stack.finish(task)["state"], stack.get(task)["usage"]["calls"]) == ("stopped", 1)
    hang_up.set()


@pytest.mark.parametrize("how", ["terminate", "cancel"])
async def test_ending_its_invocation_in_temporal_costs_one_attempt(
    stack, provider, repo, gate, how
):
    provider.script = in_turn(f"{FIX}; {gate}")
    task = stack.create("Do it", repo, agent="coder")
    gate.wait()
    await getattr(
        (await Client.connect(stack.server["engine"])).get_workflow_handle(
            f"invocation/{task['id']}/1.1"
        ),
        how,
    )()
    task = stack.finish(task)
    assert (task["state"], task["attempt"], task["receipt"]["files"]) == (
        "completed",
        2,
        ["answer.py"],
    )
    assert "interrupted" in json.dumps(results(provider.requests[-1]))


def test_reading_on_from_where_it_says_misses_no_line(stack, provider, repo):
    repo.commit({"long.txt": "".join(f"line {number} {'x' * 80}\n" for number in range(1, 401))})
    provider.script = in_turn(lambda call: call.say("", ("read", {"path": "long.txt"})))
    stack.run("Do it", repo, agent="coder")
    *lines, hint = results(provider.requests[1])[0].splitlines()
    assert [line.split()[0] for line in lines] == [
        str(number) for number in range(1, len(lines) + 1)
    ]
    assert f"offset={len(lines) + 1}" in hint


def test_an_empty_answer_is_no_success(stack, provider, repo):
    provider.script = lambda call: call.say("")
    assert (
        "with nothing" in stack.run("Do it", repo, agent="coder")["error"],
        len(provider.requests),
    ) == (True, 3)


def test_it_hands_back_the_reasoning_that_came_with_a_tool_call(stack, provider, repo):
    call = {
        "id": "1",
        "type": "function",
        "function": {"name": "run", "arguments": "{}"},
        "extra_content": {"sig": 1},
    }
    message = {
        "role": "assistant",
        "content": None,
        "reasoning_content": "Hm",
        "tool_calls": [call],
    }
    provider.script = in_turn(lambda call: call.answer(200, {"choices": [{"message": message}]}))
    stack.run("Do it", repo, agent="coder")
    assert provider.requests[1].body["messages"][2] == message


def test_it_waits_for_a_provider_that_was_answering_and_went_down(stack, provider, repo):
    provider.script = in_turn(FIX, *[lambda call: call.answer(503, b"Down")] * 6)
    task = stack.until(
        stack.create("Do it", repo, agent="coder", max_retries=0), waiting_for="the provider"
    )
    assert stack.finish(task)["receipt"]["files"] == ["answer.py"]
