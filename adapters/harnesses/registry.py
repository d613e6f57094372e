"""The harnesses that run as a process, by name. The `builtin` harness is a workflow instead."""

from adapters.harnesses import acp, claude_code, codex, command, shell
from adapters.harnesses.harness import Harness

HARNESSES: dict[str, Harness] = {
    "shell": shell.start,
    "command": command.start,
    "codex": codex.start,
    "claude-code": claude_code.start,
    "acp": acp.start,
}
