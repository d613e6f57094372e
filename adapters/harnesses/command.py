"""The `command` harness: any program, with the prompt on standard input and where its arguments ask."""

import re

from adapters.harnesses.harness import AgentCommand, Turn
from domain.errors import BadInput

_LONGEST_ARGUMENT = 128 * 1024 - 1  # Linux's limit


def start(turn: Turn) -> AgentCommand:
    prompt, prompt_file = turn.whole, turn.folder / "prompt"
    prompt_file.write_bytes(prompt.encode())
    values = {"{prompt}": prompt, "{prompt_file}": str(prompt_file)}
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
