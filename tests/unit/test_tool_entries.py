"""A tool call's way from a CLI's event, through the driver's journal, into a thread entry."""

import json
import subprocess
import sys

import pytest

from adapters.harnesses import journal_reader
from adapters.harnesses.driver import driver_command
from adapters.harnesses.harness import Turn
from adapters.harnesses.journal_writer import JOURNAL, Journal
from domain.task.thread import ToolUse, tool_entry

TOKEN = "sbt_0123abcd_" + "f" * 40


def tools_of(harness, events, folder):
    """Runs the harness's driver on a CLI that prints the events."""
    (folder / "events").write_text("".join(json.dumps(event) + "\n" for event in events))
    turn = Turn([], None, False, "Go", "Go", "Go", None, folder, {})
    start = driver_command(f"adapters.harnesses.{harness}", turn, ["cat", str(folder / "events")])
    subprocess.run(start.argv, check=True, capture_output=True)
    entries = journal_reader.read(folder / JOURNAL, 0).entries.values()
    return [(entry.tool.name, entry.tool.input) for entry in entries if entry.role == "tool"]


def test_each_kind_of_codex_item_has_a_name_and_its_input(tmp_path):
    changes = [{"kind": "add", "path": "a.py"}]
    items = [
        {"type": "command_execution", "command": "ls", "aggregated_output": "a.py", "exit_code": 0},
        {"type": "file_change", "changes": changes, "status": "completed"},
        {
            "type": "mcp_tool_call",
            "server": "docs",
            "tool": "find",
            "arguments": {"q": 1},
            "result": {},
        },
        {"type": "web_search", "id": "item_4", "query": "why", "status": "completed"},
    ]
    events = [{"type": "item.completed", "item": item} for item in items]
    assert tools_of("codex", events, tmp_path) == [
        ("command_execution", {"command": "ls"}),
        ("file_change", {"changes": changes}),
        ("docs.find", {"q": 1}),
        ("web_search", {"query": "why"}),
    ]


def test_claude_codes_results_find_their_calls_in_any_order(tmp_path):
    calls = [
        {"type": "tool_use", "id": "a", "name": "Bash", "input": {"command": "ls"}},
        {"type": "tool_use", "id": "b", "name": "Read", "input": {"file_path": "a.py"}},
    ]
    results = [{"type": "tool_result", "tool_use_id": name, "content": "Done"} for name in "bac"]
    events = [
        {"type": "assistant", "message": {"content": calls}},
        {"type": "user", "message": {"content": results}},
    ]
    assert tools_of("claude_code", events, tmp_path) == [
        ("Read", {"file_path": "a.py"}),
        ("Bash", {"command": "ls"}),
        ("unknown", {}),
    ]


def test_a_huge_input_does_not_block_the_journal(tmp_path):
    writer = Journal(str(tmp_path / JOURNAL))
    writer.tool_ended("Write a.py", "Done", "Write", {"path": "a.py", "content": "\0é" * 3_000_000})
    writer.say("assistant", "Next")
    tool, following = journal_reader.read(tmp_path / JOURNAL, 0).entries.values()
    assert (tool.tool.input["path"], following.text) == ("a.py", "Next")


def test_the_journal_of_a_driver_that_names_no_tools_still_reads(tmp_path):
    (tmp_path / JOURNAL).write_text('{"role": "tool", "text": "$ ls"}\n')
    (entry,) = journal_reader.read(tmp_path / JOURNAL, 0).entries.values()
    assert (entry.role, entry.text, entry.tool) == ("tool", "$ ls", None)


def test_secrets_are_masked_everywhere_in_a_call():
    given = {"urls": [{"to": "https://me:pass@host/x"}], TOKEN: f"\x1b[1m{TOKEN}\0\ud800", "n": 1}
    masked = {"urls": [{"to": "https://***@host/x"}], "***": "***?", "n": 1}
    assert tool_entry("Text", f"get {TOKEN}", given).tool == ToolUse(name="get ***", input=masked)


def test_a_secret_is_masked_before_it_could_be_cut_in_two():
    for padding in range(15_970, 16_000):
        tool = tool_entry(
            "Text", "run", {"command": " " * padding + "https://me:hunter2@host"}
        ).tool
        assert "me:" not in tool.input["command"]


def nested(depth):
    value = []
    for _ in range(depth):
        value = [value]
    return value


@pytest.mark.parametrize(
    "large",
    [
        {"content": "x" * 10**6},
        {"lines": ["x"] * 10**5},
        {"x" * 10**5: 1},
        {str(number): "x" * 1000 for number in range(5000)},
        {"deep": nested(sys.getrecursionlimit())},
    ],
    ids=["text", "list", "key", "many", "deep"],
)
def test_a_large_input_is_cut_and_keeps_its_small_arguments(large):
    tool = tool_entry("Text", "n" * 10**5, {"path": "a.py"} | large).tool
    stored = tool.model_dump_json()
    assert len(stored) < 20_000
    assert ToolUse.model_validate_json(stored).input["path"] == "a.py"
