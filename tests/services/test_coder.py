"""`coder`: its tools, its conversation and its limits."""

import threading

from tests.support.provider import in_turn, results
from tests.support.repos import CHECK, FIX
from tests.support.waiting import eventually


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
