"""Fitting a conversation into a model's context."""

import json
from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from domain.llm.messages import Message, TextPart, Thought, ToolCall, ToolResult, text_message
from domain.llm.trimming import fit


@given(
    st.integers(1, 50_000),
    st.lists(st.tuples(st.integers(0, 20_000), st.integers(0, 20_000)), max_size=40),
)
@settings(deadline=None, derandomize=True, database=None)
def test_it_always_fits_and_keeps_the_task_the_last_step_and_every_pair(prompt, steps):
    messages = [text_message("user", "Task" + "p" * prompt)]
    for number, (written, printed) in enumerate(steps):
        call = ToolCall(
            id=str(number), name="write", arguments=json.dumps({"content": "w" * written})
        )
        result = ToolResult(call_id=call.id, content=(TextPart(text="o" * printed),))
        messages += [
            Message(role="assistant", parts=(call,)),
            Message(role="user", parts=(result,)),
        ]
    fitted = fit(messages, 16_000)
    calls = [call for message in fitted for call in message.calls]
    assert sum(len(message.model_dump_json()) for message in fitted) <= 16_000
    assert fitted[0].text.startswith("Task")
    assert [call.id for call in calls] == [
        result.call_id for message in fitted for result in message.results
    ]
    assert all(call.parsed() is not None for call in calls)
    assert not steps or calls[-1].id == str(len(steps) - 1)
    assert fit(messages, 10**7) == messages


def conversation(rounds, thought=None):
    messages = [text_message("user", "Task")]
    for number in range(rounds):
        call = ToolCall(id=str(number), name="run", arguments="{}")
        result = ToolResult(call_id=call.id, content=(TextPart(text="o" * 2000),))
        parts = (thought, call) if thought else (call,)
        messages += [Message(role="assistant", parts=parts), Message(role="user", parts=(result,))]
    return messages


def test_between_two_trims_a_request_only_grows_at_its_end():
    requests = [fit(conversation(rounds), 50_000) for rounds in range(100)]
    trims = [
        at
        for at, (before, after) in enumerate(pairwise(requests))
        if after[: len(before)] != before
    ]
    assert len(trims) > 3
    assert min(later - earlier for earlier, later in pairwise(trims)) >= 10


def test_reasoning_stays_beside_each_call_that_is_kept_unless_nothing_else_fits():
    thought = Thought(api="chat", data={"reasoning_content": "r" * 3000})
    answers = [message for message in fit(conversation(30, thought), 50_000) if message.calls]
    assert 1 < len(answers) < 30
    assert all(answer.parts[0] == thought for answer in answers)
    assert [len(message.parts) for message in fit(conversation(1, thought), 2500)] == [1, 1, 1]
