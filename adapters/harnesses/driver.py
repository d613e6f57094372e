"""A driver runs beside an agent's CLI, under the supervisor, and turns its events into a log and a journal.

The journal is JSON lines: `{role, text}` for the thread, with `{tool, input}` for a tool call,
`{session}` once there is a conversation worth resuming, and `{outcome, text, until}` at the end.
The worker reads it, and may be away meanwhile.
"""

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
from typing import IO, Any, Literal

from adapters.harnesses.harness import AgentCommand, Turn

Json = dict[str, Any]

JOURNAL = "journal.jsonl"
GRACE_SECONDS = 5  # for a CLI to exit once it has reported its result
_PACKAGE = Path(__file__).parents[1]
_BOOT = (
    "import importlib, json, os, sys; plan = json.load(open(sys.argv[1])); sys.path += plan['path']; "
    "os._exit(importlib.import_module(plan['module']).drive(plan))"  # waits for no thread that a hung CLI blocks
)
_LOG_LINES, _LONGEST_TEXT = 20, 200_000
_LONGEST_NAME, _MOST_ARGUMENTS = 1000, 100


def driven(
    module: str, turn: Turn, fresh: Sequence[str], resumed: Sequence[str] = ()
) -> AgentCommand:
    """Starts `module.drive` with a plan for the turn."""
    texts = {"whole": turn.whole, "news": turn.sequel, "journal": str(turn.folder / JOURNAL)}
    # The agent chose the session's id, and must not be able to add a flag to its own command line.
    is_flag = bool(resumed) and str(turn.session).startswith("-")
    session = None if is_flag else turn.session
    commands = {"fresh": list(fresh), "resumed": list(resumed), "session": session}
    plan = {"module": module, "path": [str(_PACKAGE.parent)], **texts, **commands}
    (turn.folder / "plan.json").write_text(json.dumps(plan))
    argv = [sys.executable, "-I", "-S", "-X", "utf8", "-c", _BOOT, str(turn.folder / "plan.json")]
    return AgentCommand(argv, readable=[_PACKAGE])


class Journal:
    def __init__(self, path: str) -> None:
        self._path = path
        self._session: str | None = None
        self.has_progress = False
        self.ended: Literal["success", "error", "limit"] | None = None
        self.last_words = ""

    def opened(self, session: str) -> None:
        self._session, self.has_progress, self.ended = session, False, None

    def say(
        self, role: Literal["assistant", "tool", "system"], text: str, shown: str | None = None
    ) -> None:
        if not text.strip():
            return
        if role != "system":
            self.progress()
        self.last_words = text if role == "assistant" else self.last_words
        show(text if shown is None else shown)
        self._write({"role": role, "text": text[:_LONGEST_TEXT]})

    def tool_began(self, what: str) -> None:
        self.progress()
        show(what)

    def tool_ended(
        self, what: str, output: str, name: str = "unknown", given: object = None
    ) -> None:
        self.tool_used(name, given, f"{what}\n{output}".strip(), shown=excerpt(output))

    def tool_used(self, name: str, given: object, text: str, shown: str) -> None:
        """Records a finished call: `text` for the thread, and `shown` for the log."""
        self.progress()
        show(shown)
        call = {"tool": name[:_LONGEST_NAME], "input": _arguments(given)}
        self._write({"role": "tool", "text": text[:_LONGEST_TEXT], **call})

    def progress(self) -> None:
        if (
            not self.has_progress and self._session
        ):  # only now is the prompt surely in its conversation
            self._write({"session": self._session})
        self.has_progress = True

    def end(
        self, outcome: Literal["success", "error", "limit"], text: str, until: float | None = None
    ) -> None:
        self.ended = outcome
        if outcome != "success" and text != self.last_words:
            show(text)
        self._write({"outcome": outcome, "text": text[:_LONGEST_TEXT], "until": until})

    def _write(self, record: Json) -> None:
        with open(self._path, "a", encoding="utf-8", errors="replace") as file:
            file.write(json.dumps(record, ensure_ascii=False) + "\n")


def _arguments(given: object) -> Json:
    """Makes a tool's input an object that is small enough for the worker to read as one line."""
    if not isinstance(given, dict):
        return {} if given is None else _arguments({"input": given})
    kept = list(given.items())[:_MOST_ARGUMENTS]
    arguments = {}
    for name, value in kept:
        room = _LONGEST_TEXT // len(kept)
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        arguments[name[:_LONGEST_NAME]] = value if len(text) <= room else text[:room]
    return arguments


def excerpt(output: str) -> str:
    """A tool's output as the log shows it."""
    lines = [line[:300] for line in output.strip("\n").splitlines()]
    if len(lines) > _LOG_LINES:
        lines = [
            *lines[: _LOG_LINES // 4],
            f"… {len(lines) - _LOG_LINES} more lines",
            *lines[-_LOG_LINES * 3 // 4 :],
        ]
    return "\n".join(f"    {line}" for line in lines)


def show(text: str) -> None:
    if text:
        sys.stdout.buffer.write(text.encode(errors="replace") + b"\n")
        sys.stdout.buffer.flush()


def outlast_signals() -> threading.Event:
    """A halt reaches the CLI by itself. The driver stays for its last words."""
    halted = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: halted.set())
    return halted


GONE_NOTE = "The agent's own conversation is gone, so a new one starts with the thread so far."


def drive_cli(plan: Json, reader: Callable[[Journal], Callable[[Json], None]], gone: str) -> int:
    """For a CLI that takes its prompt on standard input and prints JSON lines. `gone` matches a failed resume."""
    journal, halted = Journal(plan["journal"]), outlast_signals()
    if plan["session"]:
        status, remarks = _run(plan["resumed"], plan["news"], journal, reader(journal))
        if journal.has_progress or halted.is_set() or not re.search(gone, remarks):
            return status
        journal.say("system", GONE_NOTE)
        journal.ended = None
    return _run(plan["fresh"], plan["whole"], journal, reader(journal))[0]


def _run(
    argv: list[str], prompt: str, journal: Journal, read: Callable[[Json], None]
) -> tuple[int, str]:
    """Returns its exit status, and the end of all that it printed."""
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
    lines: queue.Queue[bytes] = queue.Queue(maxsize=100)
    for work, stream, given in (
        (_feed, process.stdin, prompt),
        (_pump, process.stdout, lines),
        (_pump, process.stderr, lines),
    ):
        threading.Thread(target=work, args=(stream, given), daemon=True).start()
    printed, open_streams, over_at = "", 2, None
    # It can hang after its result, and its children can go on printing. The supervisor ends what is left.
    while open_streams or process.poll() is None:
        over_at = (
            (over_at or time.monotonic()) if journal.ended or process.poll() is not None else None
        )
        if over_at and time.monotonic() - over_at > GRACE_SECONDS:
            break
        try:
            line = lines.get(timeout=0.1 if open_streams else 0.01)
        except queue.Empty:
            continue
        open_streams -= not line
        printed = (printed + line.decode(errors="replace"))[-20_000:]
        try:
            read(json.loads(line))
        except (
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
        ):  # not an event, or not one that we know
            show(line.decode(errors="replace").rstrip())
    status = process.poll() or 0
    if status == 0 and journal.ended is None:
        journal.end("error", f"{Path(argv[0]).name} ended without reporting a result.")
    return (128 - status if status < 0 else status), printed


def _feed(stream: IO[bytes], text: str) -> None:
    with contextlib.suppress(BrokenPipeError), stream:
        stream.write(text.encode())


def _pump(stream: IO[bytes], lines: "queue.Queue[bytes]") -> None:
    for line in stream:
        lines.put(line)
    lines.put(b"")
