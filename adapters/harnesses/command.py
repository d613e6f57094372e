"""The `command` harness, which runs any program with the prompt on its standard input."""

import re

from adapters.harnesses.harness import AgentCommand, Turn
from domain.errors import BadInput

_LONGEST_ARGUMENT = 128 * 1024 - 1  # Linux's limit


def start(turn: Turn) -> AgentCommand:
    """Returns the configured command, with `{prompt}` and `{prompt_file}` filled in."""
    prompt_file = turn.folder / "prompt"
    prompt_file.write_bytes(turn.whole.encode())
    values = {"{prompt}": turn.whole, "{prompt_file}": str(prompt_file)}
    # One pass, so that a prompt which mentions a placeholder stays as it is.
    argv = [
        re.sub(r"\{prompt(_file)?\}", lambda found: values[found[0]], part) for part in turn.command
    ]
    if any(len(part.encode()) > _LONGEST_ARGUMENT for part in argv):
        raise BadInput(
            "The prompt is over 128 KiB, which is too long for an argument. "
            "Use {prompt_file} or standard input in the agent's `command`, instead of {prompt}."
        )
    return AgentCommand(argv, stdin=prompt_file)
