"""Fitting a conversation into a model's context."""

import json

from hypothesis import given, settings
from hypothesis import strategies as st

from domain.context import fit
from domain.dialogue import Message, ToolCall, ToolResult, Words, said


@given(st.integers(1, 50_000), st.lists(st.tuples(st.integers(0, 20_000), st.integers(0, 20_000)), max_size=40))
@settings(deadline=None, derandomize=True, database=None)
def test_it_always_fits_and_keeps_the_task_the_last_step_and_every_pair(prompt, steps):
    messages = [said("user", "Task" + "p" * prompt)]
    for number, (written, printed) in enumerate(steps):
        call = ToolCall(id=str(number), name="write", arguments=json.dumps({"content": "w" * written}))
        result = ToolResult(call_id=call.id, content=(Words(text="o" * printed),))
        messages += [Message(role="assistant", parts=(call,)), Message(role="user", parts=(result,))]
    fitted = fit(messages, 16_000)
    calls = [call for message in fitted for call in message.calls]
    assert sum(len(message.model_dump_json()) for message in fitted) <= 16_000
    assert fitted[0].text.startswith("Task")
    assert [call.id for call in calls] == [result.call_id for message in fitted for result in message.results]
    assert all(call.parsed() is not None for call in calls)
    assert not steps or calls[-1].id == str(len(steps) - 1)
    assert fit(messages, 10**7) == messages
