"""How each kind of agent is started and fed."""

from adapters.harnesses import command, shell
from adapters.harnesses.harness import Harness

HARNESSES: dict[str, Harness] = {"shell": shell.start, "command": command.start}
