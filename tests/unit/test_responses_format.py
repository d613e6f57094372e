"""How a failure is read from, and written in, OpenAI's Responses API."""

import re

from adapters.llm.formats.responses import Reader, Writer


def test_a_failed_response_with_no_error_is_not_taken_for_an_answer():
    reader = Reader()
    reader.event({"type": "response.failed", "response": {"status": "failed", "error": None}})
    assert reader.error == "it gave no reason."


def test_each_event_of_a_broken_stream_has_its_own_number():
    writer = Writer({}, "model")
    events = writer.begin() + writer.broken("It broke.")
    assert re.findall(rb'"sequence_number": (\d+)', events) == [b"0", b"1", b"2", b"3"]
