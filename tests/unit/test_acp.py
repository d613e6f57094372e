"""The ACP driver, as its own process, against an agent that is as strict as the protocol."""

import json
import subprocess
import sys
from dataclasses import dataclass
from importlib.metadata import version

import pytest

from adapters.harnesses import acp, journal_reader
from adapters.harnesses.driver import SESSION_GONE_NOTE, driver_command
from adapters.harnesses.harness import Turn
from adapters.harnesses.journal_writer import JOURNAL
from domain.task.thread import ToolUse
from tests.support import acp_agent
from tests.support.acp_agent import update, words

RESUME = {"sessionCapabilities": {"resume": {}}}
LOAD = {"loadSession": True}
MISSING = {"error": {"code": -32002, "message": "Resource not found"}}
TERMINAL = {"id": "tty", "name": "Type an API key", "type": "terminal"}
BROWSER = {"id": "oauth", "name": "Log in"}
KEY = {"id": "from-env", "name": "Use an API key"}


@dataclass
class Result:
    journal: journal_reader.Batch
    calls: list

    @property
    def methods(self):
        return [method for method, _ in self.calls]

    @property
    def said(self):
        return [(entry.role, entry.text) for entry in self.journal.entries.values()]

    @property
    def prompt(self):
        return dict(self.calls)["session/prompt"]["prompt"][0]["text"]

    @property
    def error(self):
        return self.journal.outcome.text if self.journal.outcome.outcome == "error" else None


@pytest.fixture
def run(tmp_path):
    def run(earlier_session=None, **script):
        command = [sys.executable, acp_agent.__file__, json.dumps(script)]
        start = acp.start(
            Turn(command, None, False, "", "Whole", "News", earlier_session, tmp_path, {})
        )
        done = subprocess.run(
            start.argv, cwd=tmp_path, env={"HOME": str(tmp_path)}, capture_output=True
        )
        assert done.stderr.decode() == ""
        calls = [json.loads(line) for line in (tmp_path / "acp-calls").read_text().splitlines()]
        return Result(journal_reader.read(tmp_path / JOURNAL, 0), calls)

    return run


def test_a_turn_opens_a_session_and_does_not_authenticate_unasked(run):
    result = run(auth_methods=[KEY], turn=[words("All "), words("done")])
    assert result.methods == ["initialize", "session/new", "session/prompt"]
    assert (result.error, result.prompt, result.said) == (
        None,
        "Whole",
        [("assistant", "All done")],
    )
    assert result.calls[0][1]["clientInfo"]["version"] == version("shiftboss")


@pytest.mark.parametrize("theirs", [0, 2, None])
def test_it_hangs_up_on_another_version_and_says_so(run, theirs):
    result = run(version=theirs)
    assert result.methods == ["initialize"]
    assert f"version {theirs} of ACP" in result.error


@pytest.mark.parametrize(
    "method", ["session/new", "session/resume", "session/load", "session/prompt"]
)
def test_it_authenticates_when_asked_and_repeats_the_request(run, method):
    offers = {"session/resume": RESUME, "session/load": LOAD}.get(method)
    result = run(
        earlier_session=offers and "session-1",
        capabilities=offers or {},
        auth_methods=[TERMINAL, BROWSER, KEY],
        auth_before=[method],
        auth_works_with="from-env",
    )
    asked = result.methods.index(method)
    assert result.methods[asked : asked + 3] == [method, "authenticate", method]
    assert (result.error, result.prompt) == (None, "News" if offers else "Whole")


def test_it_tries_the_next_way_to_authenticate(run):
    result = run(auth_methods=[BROWSER, KEY], auth_before=["session/new"], auth_works_with="oauth")
    tried = [params["methodId"] for method, params in result.calls if method == "authenticate"]
    assert (result.error, tried) == (None, ["from-env", "oauth"])


@pytest.mark.parametrize("methods", [[], [TERMINAL], [KEY]])
def test_failing_to_authenticate_names_the_remedy_and_keeps_the_conversation(run, methods):
    result = run(
        "session-1", capabilities=RESUME, auth_methods=methods, auth_before=["session/resume"]
    )
    assert "Authentication required" in result.error
    assert "`env`" in result.error
    assert ("No credentials" in result.error) == (methods == [KEY])
    assert ("session/new" in result.methods, result.said) == (False, [])


@pytest.mark.parametrize(
    ("capabilities", "errors", "methods"),
    [
        (RESUME, {}, ["session/resume"]),
        (LOAD, {}, ["session/load"]),
        (RESUME | LOAD, {}, ["session/resume"]),
        (RESUME | LOAD, {"session/resume": MISSING}, ["session/resume", "session/load"]),
        ({"sessionCapabilities": {"resume": None}} | LOAD, {}, ["session/load"]),
    ],
)
def test_it_goes_on_with_a_session_in_a_way_that_is_offered(run, capabilities, errors, methods):
    result = run("session-1", capabilities=capabilities, errors=errors, turn=[words("New")])
    assert result.methods[1:-1] == methods
    assert (result.prompt, result.said) == ("News", [("assistant", "New")])


@pytest.mark.parametrize("capabilities", [{}, RESUME, LOAD])
def test_a_session_that_cannot_go_on_starts_anew(run, capabilities):
    errors = {"session/resume": MISSING, "session/load": MISSING}
    result = run("session-1", capabilities=capabilities, errors=errors)
    assert (result.error, result.prompt, result.said) == (
        None,
        "Whole",
        [("system", SESSION_GONE_NOTE)],
    )


@pytest.mark.parametrize("session", ["-a+b=", "é {1}", "x" * 1000])
def test_a_session_id_can_be_any_text(run, session):
    assert run(session=session, turn=[words("Hi", session=session)]).journal.session == session


@pytest.mark.parametrize(("session", "resumed"), [("abc", "abc"), ("--flag", None)])
def test_a_session_id_that_looks_like_a_flag_reaches_no_command_line(tmp_path, session, resumed):
    turn = Turn([], None, False, "", "", "", session, tmp_path, {})
    driver_command("adapters.harnesses.codex", turn, ["cli"], ["cli", "resume", session])
    assert json.loads((tmp_path / "plan.json").read_text())["session"] == resumed


def test_messages_are_kept_apart_and_other_sessions_are_left_out(run):
    turn = [words("One", messageId="a"), words("Sub", session="other"), words("Two", messageId="b")]
    result = run(turn=turn)
    assert result.said == [("assistant", "One"), ("assistant", "Two")]
    assert result.journal.outcome.text == "Two"


def test_a_tool_call_is_gathered_from_its_updates_and_recorded_once(run):
    output = [{"type": "content", "content": {"type": "text", "text": "a.py"}}]
    permission = {
        "sessionId": "session-1",
        "toolCall": {"toolCallId": "1", "rawInput": {"command": ["ls", "a b"]}},
        "options": [
            {"optionId": "no", "name": "No", "kind": "reject_once"},
            {"optionId": "yes", "name": "Yes", "kind": "allow_once"},
        ],
    }
    turn = [
        update("tool_call", toolCallId="1", title="List", kind="execute"),
        {"id": 0, "method": "session/request_permission", "params": permission},
        update("tool_call_update", toolCallId="1", status="completed", content=output, kind=None),
        update("tool_call_update", toolCallId="1", status="completed"),
        update(
            "tool_call",
            toolCallId="1",
            title="Ponder",
            status="failed",
            rawInput="why",
            rawOutput="No",
        ),
    ]
    result = run(turn=turn)
    assert result.calls[-1] == ["answer", {"outcome": {"outcome": "selected", "optionId": "yes"}}]
    assert result.said == [("tool", "$ ls 'a b'\na.py"), ("tool", "Ponder\nNo")]
    assert [entry.tool for entry in result.journal.entries.values()] == [
        ToolUse(name="execute", input={"command": ["ls", "a b"]}),
        ToolUse(name="Ponder", input={"input": "why"}),
    ]


def test_every_request_gets_an_answer_and_no_notification_does(run):
    turn = [
        {"method": "_vendor/news", "params": {}},
        {"method": "session/update", "params": {}},
        {"id": "a", "method": "fs/read_text_file", "params": {}},
        {"id": "b", "method": "session/request_permission", "params": {}},
    ]
    result = run(turn=turn)
    assert (result.error, result.calls[-2:]) == (None, [["answer", -32601], ["answer", -32602]])


@pytest.mark.parametrize(
    ("answer", "text"),
    [
        ({"error": {"code": -32603, "message": "Broken", "data": {"why": "disk"}}}, "disk"),
        ({"id": None, "error": {"code": -32700, "message": "Parse error"}}, "Parse error"),
        ({"error": {"code": -32603}}, "-32603"),
        ({"result": "done"}, "does not speak ACP"),
    ],
)
def test_a_failed_or_malformed_answer_ends_the_turn(run, answer, text):
    assert text in run(errors={"session/prompt": answer}).error


@pytest.mark.parametrize("reason", ["max_tokens", "max_turn_requests", "refusal", "cancelled"])
def test_a_turn_that_stops_early_fails(run, reason):
    assert reason in run(stop_reason=reason).error
