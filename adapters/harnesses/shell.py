"""The `shell` harness, for which the prompt is a script.

A later message is handed over as data, and is never run.
"""

import re
import shutil
from pathlib import Path

from adapters.files import read_regular_file
from adapters.harnesses.harness import AgentCommand, Turn

# Git notes here each program that it starts. So a call to the mirror is on record even if
# Shiftboss was down, and never saw the token.
_GIT_TRACE = "git-trace"
_CALL_TO_MIRROR = re.compile(rb"remote-https? \S+ \S+/git/[0-9a-f]{8}\.git")
_MOST_TRACE_BYTES = 8 << 20


def start(turn: Turn) -> AgentCommand:
    """Saves the prompt as a script, and returns the command that runs it."""
    script = turn.folder / "script"
    script.write_bytes(turn.prompt.encode())
    argv = [interpreter(), str(script)]
    if turn.prompt.startswith("#!"):
        script.chmod(0o700)
        argv = [str(script)]
    return AgentCommand(argv, environment={"GIT_TRACE": str(turn.folder / _GIT_TRACE)})


def called_mirror(turn_folder: Path) -> bool:
    """Tells whether a script's git has called the mirror, or has tried to."""
    trace = read_regular_file(turn_folder / _GIT_TRACE, _MOST_TRACE_BYTES)
    return bool(_CALL_TO_MIRROR.search(trace))


def interpreter() -> str:
    """Returns the shell for a script that has no shebang."""
    return shutil.which("bash") or "/bin/sh"
