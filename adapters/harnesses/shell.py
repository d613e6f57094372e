"""The `shell` harness, for which the prompt is a script.

A later message is handed over as data, and is never run.
"""

import os
import re
import shutil
from functools import partial
from pathlib import Path

from adapters.harnesses.harness import AgentCommand, Turn

# Git notes here each program that it starts. So a call to the mirror is on record even if
# Shiftboss was down, and never saw the token.
_GIT_TRACE = "git-trace"
_CALL_TO_MIRROR = re.compile(rb"remote-https? \S+ \S+/git/[0-9a-f]{8}\.git")
_TRACE_PIECE_BYTES = 1 << 16


def start(turn: Turn) -> AgentCommand:
    """Saves the prompt as a script, and returns the command that runs it."""
    script = turn.folder / "script"
    script.write_bytes(turn.prompt.encode())
    argv = [turn.shell or interpreter(), str(script)]
    if turn.prompt.startswith("#!"):
        script.chmod(0o700)
        argv = [str(script)]
    if "GIT_TRACE" in turn.environment:  # the operator's own
        return AgentCommand(argv)
    trace = turn.folder / _GIT_TRACE
    trace.touch()
    return AgentCommand(argv, environment={"GIT_TRACE": str(trace)})


def called_mirror(turn_folder: Path) -> bool | None:
    """Tells whether a script's git has tried to call the mirror. None if there is no record."""
    trace = turn_folder / _GIT_TRACE
    if trace.is_symlink() or not trace.is_file() or not os.access(trace, os.R_OK):
        return None
    with trace.open("rb") as file:
        lines = iter(partial(file.readline, _TRACE_PIECE_BYTES), b"")
        return any(_CALL_TO_MIRROR.search(line) for line in lines)


def interpreter() -> str:
    """Returns the shell for a script that has no shebang."""
    return shutil.which("bash") or "/bin/sh"
