"""The `shell` harness, for which the prompt is a script.

A later message is handed over as data, and is never run.
"""

import shutil

from adapters.harnesses.harness import AgentCommand, Turn


def start(turn: Turn) -> AgentCommand:
    """Saves the prompt as a script, and returns the command that runs it."""
    script = turn.folder / "script"
    script.write_bytes(turn.prompt.encode())
    if turn.prompt.startswith("#!"):
        script.chmod(0o700)
        return AgentCommand([str(script)])
    return AgentCommand([interpreter(), str(script)])


def interpreter() -> str:
    """Returns the shell for a script that has no shebang."""
    return shutil.which("bash") or "/bin/sh"
