"""Starts a driver, and holds what the drivers share.

A driver is a small program that runs an agent's CLI under the supervisor, and turns the CLI's
events into a log and a journal. A harness's `start` calls `driver_command`, which saves a plan
for the turn. The driver's process then passes that plan to the `drive` function of the harness.
"""

import base64
import contextlib
import json
import queue
import re
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

from adapters.harnesses.harness import AgentCommand, Turn
from adapters.harnesses.journal_writer import JOURNAL, Journal, Json, show
from adapters.outpost import isolated_python

GRACE_SECONDS = 5  # for a CLI to exit once it has reported its result
SESSION_GONE_NOTE = (
    "The agent's own conversation is gone, so a new one starts with the thread so far."
)

_PACKAGE = Path(__file__).parents[1]
# The driver's main program. `os._exit` waits for no thread that a hung CLI blocks.
_BOOT = (
    "import importlib, json, os, sys; "
    "plan = json.load(open(sys.argv[1])); "
    "sys.path += plan['path']; "
    "os._exit(importlib.import_module(plan['module']).drive(plan))"
)
_OUTPUT_TAIL = 20_000  # characters, in which to look for the sign of a failed resume


def driver_command(
    module: str, turn: Turn, fresh: Sequence[str], resumed: Sequence[str] = ()
) -> AgentCommand:
    """Saves the plan for a turn, and returns the command that passes it to `module.drive`.

    `fresh` is the CLI's command for a new conversation, and `resumed` for the turn's session.
    """
    # The agent chose the session's id, and must not be able to add a flag to its own command line.
    is_flag = bool(resumed) and str(turn.session).startswith("-")
    plan = {
        "module": module,
        "path": [str(_PACKAGE.parent)],
        "whole": turn.whole,
        "images": {str(path): media_type for path, media_type in turn.images.items()},
        "mcp_server": list(turn.mcp_server),
        "news": turn.sequel,
        "journal": str(turn.folder / JOURNAL),
        "fresh": list(fresh),
        "resumed": list(resumed),
        "session": None if is_flag else turn.session,
    }
    plan_file = turn.folder / "plan.json"
    plan_file.write_text(json.dumps(plan))
    argv = [sys.executable, *isolated_python.OPTIONS, "-c", _BOOT, str(plan_file)]
    return AgentCommand(argv, readable=[_PACKAGE], cli=fresh[0] if fresh else None)


def read_images(plan: Json) -> list[tuple[str, str]]:
    """Returns the media type and the base64 of each attached image that is still in its folder."""
    images = []
    for path, media_type in plan["images"].items():
        with contextlib.suppress(OSError):
            images.append((media_type, base64.b64encode(Path(path).read_bytes()).decode()))
    return images


def survive_signals() -> threading.Event:
    """Keeps the driver alive through SIGINT and SIGTERM, and returns an event that they set.

    The CLI gets the same signal directly. The driver stays to record the CLI's last words.
    """
    halted = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: halted.set())
    return halted


def drive_cli(plan: Json, reader: Callable[[Journal], Callable[[Json], None]], gone: str) -> int:
    """Runs a CLI that takes its prompt on standard input and prints JSON lines.

    Returns the CLI's exit status. `reader` makes the callback for its events. If resuming fails
    with output that matches the pattern `gone`, the CLI is run again with a new conversation.
    """
    journal = Journal(plan["journal"])
    halted = survive_signals()
    if plan["session"]:
        status, output = _run(plan["resumed"], plan["news"], journal, reader(journal))
        if journal.has_progress or halted.is_set() or not re.search(gone, output):
            return status
        journal.say("system", SESSION_GONE_NOTE)
        journal.ended = None
    status, _ = _run(plan["fresh"], plan["whole"], journal, reader(journal))
    return status


def _run(
    argv: list[str], prompt: str, journal: Journal, read: Callable[[Json], None]
) -> tuple[int, str]:
    """Runs the CLI once, and returns its exit status and the end of its output."""
    try:
        process = subprocess.Popen(
            argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
    except OSError as error:
        journal.end(
            "error",
            f"Cannot start {argv[0]}: {error.strerror}. Install it, or set the agent's `command`.",
        )
        return 127, ""
    threading.Thread(target=_write_prompt, args=(process.stdin, prompt), daemon=True).start()
    output = _follow_output(process, journal, read)
    status = process.poll() or 0
    if status == 0 and journal.ended is None:
        journal.end("error", f"{Path(argv[0]).name} ended without reporting a result.")
    if status < 0:
        status = 128 - status  # as a shell reports death by a signal
    return status, output


def _follow_output(
    process: subprocess.Popen[bytes], journal: Journal, read: Callable[[Json], None]
) -> str:
    """Passes the CLI's events to `read` until the CLI is done, and returns the end of its output.

    A CLI can hang after its result, and its children can go on printing after it exits. So this
    waits only `GRACE_SECONDS` after either, and the supervisor ends whatever is left.
    """
    lines: queue.Queue[bytes] = queue.Queue(maxsize=100)
    for stream in (process.stdout, process.stderr):
        threading.Thread(target=_queue_lines, args=(stream, lines), daemon=True).start()
    output = ""
    open_streams = 2
    done_at: float | None = None
    while open_streams or process.poll() is None:
        if not journal.ended and process.poll() is None:
            done_at = None
        elif done_at is None:
            done_at = time.monotonic()
        elif time.monotonic() - done_at > GRACE_SECONDS:
            break
        try:
            line = lines.get(timeout=0.1 if open_streams else 0.01)
        except queue.Empty:
            continue
        if not line:
            open_streams -= 1
            continue
        text = line.decode(errors="replace")
        output = (output + text)[-_OUTPUT_TAIL:]
        try:
            read(json.loads(line))
        except (ValueError, LookupError, TypeError, AttributeError):
            # The line is no event, or is an event of an unknown shape.
            show(text.rstrip())
    return output


def _write_prompt(stream: IO[bytes], text: str) -> None:
    with contextlib.suppress(BrokenPipeError), stream:
        stream.write(text.encode())


def _queue_lines(stream: IO[bytes], lines: queue.Queue[bytes]) -> None:
    """Puts each line of a stream on the queue, and then an empty line to mark the end."""
    for line in stream:
        lines.put(line)
    lines.put(b"")
