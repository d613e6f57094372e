"""Every event of the runtime's stream fits in the longest line that its clients read."""

import json

import pytest

from api.runtime.events import encode

# As JSON these take 1, 2, 6, 6 and 12 bytes a character.
LONG_TEXTS = [piece * 70_000 for piece in ("x", "\n", "\x01", "é", "😀")] + [
    "😀" * 6000,
    "x" * 900_000 + "😀" * 9000,
]

each_long_text = pytest.mark.parametrize(
    "text", LONG_TEXTS, ids=lambda text: f"{text[0]!a}*{len(text)}"
)


def received(kind, **data):
    events = encode(kind, data)
    assert max(map(len, events)) <= 64 * 1024
    heading = f"event: {kind}\ndata: ".encode()
    assert all(event.startswith(heading) and event.endswith(b"}\n\n") for event in events)
    return [json.loads(event.removeprefix(heading)) for event in events]


def test_an_event_that_fits_is_sent_as_it_is():
    data = {"id": "1", "output": {"rows": ["x" * 60_000]}, "duration_ms": 5}
    assert received("tool_call_end", **data) == [data]


@each_long_text
def test_long_text_is_split_and_none_is_lost(text):
    assert "".join(event["text"] for event in received("text", text=text)) == text


@each_long_text
@pytest.mark.parametrize(
    ("kind", "field", "rest"),
    [
        ("tool_call_end", "output", {"id": "1", "duration_ms": 5}),
        ("tool_call_end", "error", {"id": "1", "duration_ms": 5, "output": {}}),
        ("error", "message", {"error": "internal_error", "details": {}}),
    ],
)
def test_a_long_output_or_error_keeps_both_ends_and_says_that_it_was_cut(text, kind, field, rest):
    (event,) = received(kind, **rest, **{field: f"start{text}end"})
    cut = event.pop(field)
    assert (cut[:5], cut[-3:], "characters left out" in cut) == ("start", "end", True)
    assert len(json.dumps(cut)) > 30_000
    assert event == rest | {"truncated": True}


def test_a_long_json_output_becomes_text_and_a_long_input_stays_an_object():
    value = {"rows": list(range(50_000))}
    (start,) = received("tool_call_start", id="1", tool_name="sum", input=value)
    (end,) = received("tool_call_end", id="1", output=value, duration_ms=5)
    for text in (start["input"]["text"], end["output"]):
        assert text.startswith('{"rows": [0, 1, ')
        assert "characters left out" in text
    assert start["truncated"] is end["truncated"] is True


@pytest.mark.parametrize("length", [3000, 70_000])
def test_a_long_id_is_the_same_at_a_calls_start_and_end(length):
    name = "😀" * length
    (start,) = received("tool_call_start", id=name, tool_name=name, input={"a": 1})
    (end,) = received("tool_call_end", id=name, output="Fine", duration_ms=5)
    assert (start["id"], start["input"], end["output"]) == (end["id"], {"a": 1}, "Fine")
