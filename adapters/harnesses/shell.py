"""The `shell` harness: the prompt is a script. A message is handed over as data, and never run."""

import shutil

from adapters.harnesses.harness import AgentCommand, Turn


def start(turn: Turn) -> AgentCommand:
    script = turn.folder / "script"
    script.write_bytes(turn.prompt.encode())
    if turn.prompt.startswith("#!"):
        script.chmod(0o700)
        return AgentCommand([str(script)])
    return AgentCommand([interpreter(), str(script)])


def interpreter() -> str:
    return shutil.which("bash") or "/bin/sh"
