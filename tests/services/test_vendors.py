"""Every kind of agent, over providers that are as strict as their vendors' documentation."""

import json

import pytest

from tests.support.clients import Chat, Messages, Responses
from tests.support.provider import in_turn
from tests.support.repos import CHECK, FIX
from tests.support.runtime import Runtime
from tests.support.vendors import VENDORS, Claude
from tests.support.waiting import eventually

CALLS = [("weather", {"city": "Zürich"}), ("weather", {"city": "Oslo"})]
OWN_CLIENT = {
    "claude": Messages,
    "gpt": Responses,
    "openrouter": Chat,
    "gemini": Chat,
    "deepseek": Chat,
}


@pytest.fixture(params=VENDORS)
def vendor(request, provider):
    provider.vendor = VENDORS[request.param]()
    yield request.param
    assert provider.refusals == []


def assert_all_came_back(provider):
    """The last request holds all the private data of the answers before it, in order."""
    last = provider.requests[-1]
    assert last.returned == list(provider.vendor.issued)[: len(last.returned)]
    assert len(last.returned) == last.issued_before > 0


def test_private_data_returns_whole_and_in_place_through_each_translation(provider, vendor, agent):
    for client in {Chat, Responses, Messages} - {OWN_CLIENT[vendor]}:
        for stream in (False, True):
            provider.vendor = VENDORS[vendor]()
            provider.script = in_turn(
                lambda call: call.say("Let me look.", *CALLS),
                lambda call: call.say("It is sunny."),
                lambda call: call.say("", CALLS[0]),
            )
            talk = client(agent, vendor, stream)
            with talk.client:
                assert talk.ask()[:2] == ("Let me look.", CALLS)
                assert talk.ask()[:2] == ("It is sunny.", [])
                talk.history.append({"role": "user", "content": "And tomorrow?"})
                talk.ask()
                _, _, (read, cached, _), _ = talk.ask()
            assert_all_came_back(provider)
            assert "private-" not in str(talk.history)
            assert cached > read / 2
            if vendor == "gpt":
                phases = [
                    item.get("phase")
                    for item in provider.requests[-1].body["input"]
                    if "status" in item
                ]
                assert phases == ["commentary", "final_answer"]


def test_an_agent_may_edit_its_own_history(provider, vendor, agent):
    talk = (Messages if vendor != "claude" else Chat)(agent, vendor, True)
    provider.script = lambda call: call.say("Looking.", CALLS[0])
    with talk.client:
        for _ in range(3):
            talk.ask()
        del talk.history[-6:-4]
        talk.ask()
        talk.ask()
    assert provider.requests[-1].returned


@pytest.mark.parametrize("client", [Chat, Responses])
@pytest.mark.parametrize(("model", "most_refusals"), [("claude", 0), ("deployed", 2)])
def test_a_translation_leaves_out_what_claude_refuses(
    provider, agent, client, model, most_refusals
):
    """A deployment's model is learned from its first refusals, since its name does not say."""
    provider.vendor, provider.script = Claude(), lambda call: call.say("", CALLS[0])
    talk = client(agent, model, False)
    with talk.client:
        for _ in range(3):
            assert talk.ask(temperature=0.2, top_p=0.9, tool_choice=talk.forced)[1] == CALLS[:1]
    assert len(provider.refusals) <= most_refusals
    assert (
        provider.requests[0].body["messages"][-1]["content"][-1]["text"]
        == "Answer by calling the tool `weather`."
    )
    assert_all_came_back(provider)


def test_coder_keeps_its_prompt_and_its_reasoning_while_it_edits_agents_md_and_is_retried(
    stack, provider, vendor, repo
):
    repo.commit({"AGENTS.md": "Be polite."})
    edits = [("run", {"command": "echo Be quick. >> AGENTS.md"}), ("run", {"command": "true"})]
    provider.script = in_turn(
        lambda call: call.say("Two things.", *edits), lambda call: call.say("Done?"), FIX
    )
    task = stack.run("Do it", repo, agent=f"worker-on-{vendor}", checks=[CHECK])
    assert (task["receipt"]["verdict"], task["attempt"]) == ("verified", 2)
    assert "Be quick.\\n" not in provider.requests[-1].text
    assert all(call.body["stream"] for call in provider.requests)
    assert_all_came_back(provider)
    assert task["usage"]["cached_share"] > 0.5


def test_coder_is_trimmed_validly_and_goes_on_thinking(stack, provider, vendor, repo):
    provider.script = in_turn(*["seq 1000"] * 12, "true", FIX)
    assert (
        stack.run("Do it", repo, agent=f"worker-on-{vendor}", checks=[CHECK])["receipt"]["verdict"]
        == "verified"
    )
    assert provider.requests[-1].text.count("999\\n") < 12
    assert sum(not call.returned for call in provider.requests) <= 5


@pytest.mark.parametrize("text", ["", "I was about to"])
def test_an_answer_that_was_cut_off_while_thinking_is_not_sent_back_as_it_is(
    stack, provider, vendor, repo, text
):
    provider.script = in_turn("true", lambda call: call.say(text, cut_off=True), FIX)
    task = stack.run("Do it", repo, agent=f"worker-on-{vendor}", checks=[CHECK], max_retries=0)
    assert task["receipt"]["verdict"] == "verified"
    assert provider.requests[-1].returned[0] == next(iter(provider.vendor.issued))


def test_a_session_hands_reasoning_back_across_its_messages(stack, provider, vendor):
    runtime, bot = Runtime(stack), f"bot-on-{vendor}"
    session = runtime.post(f"agents/{bot}/sessions", 201)["session_id"]
    provider.script = in_turn(
        *[lambda call: call.say("Hm.", ("echo", {})), lambda call: call.say("Fine.")] * 2
    )
    assert runtime.ask(bot, session_id=session)["output"] == "Fine."
    assert list(runtime.stream(bot, session_id=session))[-1][1]["turns"] == 2
    assert_all_came_back(provider)


def test_a_retry_with_another_check_tells_coder_without_changing_its_system_prompt(
    stack, provider, repo
):
    task = stack.run("Do it", repo, agent="coder", checks=["true"])
    stack.cli("retry", task["id"], "--check", "test -d .")
    stack.finish(task)
    first, last = (provider.requests[at].body["messages"] for at in (0, -1))
    assert (last[0], "test -d ." in last[-1]["content"]) == (first[0], True)


def test_coders_words_reach_the_log_while_the_model_is_still_writing(stack, provider, repo):
    def script(call):
        call.begin_stream()
        call.event({"choices": [{"delta": {"content": "First line\nSecond"}}]})
        eventually(lambda: created and "First line" in stack.log(created[0]))
        call.event({"choices": [{"delta": {"content": " line"}, "finish_reason": "stop"}]})
        call.chunk(b"")

    provider.script, created = script, []
    created.append(stack.create("Do it", repo, agent="coder"))
    assert stack.finish(created[0])["receipt"]["summary"] == "First line\nSecond line"
    assert stack.log(created[0]).count("First line\nSecond line\n") == 1


def test_usage_shows_the_share_of_cached_input(stack, provider, new_agent):
    agent = new_agent(stack, labels=["share"])
    agent.http.post("chat/completions", json={"messages": []})
    assert "4 (36%)" in stack.cli("usage", "--label", "share").stdout
    report = json.loads(stack.cli("usage", "--label", "share", "--json").stdout)
    assert report["by"]["agent"]["shell"]["cached_share"] == pytest.approx(4 / 11, abs=1e-4)
