"""Chooses this machine's sandbox."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from adapters.sandbox.bubblewrap import Bubblewrap, problem_with
from adapters.sandbox.sandbox import NoSandbox, Sandbox
from domain.errors import BadInput


def find_sandbox(
    choice: str, shown: Sequence[str], data: Path, config_file: Path | None
) -> Sandbox:
    """Returns the sandbox for the config's choice, after testing that bubblewrap works.

    If bubblewrap does not work, the choice "bubblewrap" raises BadInput, and "auto" does without.
    """
    if choice == "none":
        return NoSandbox("the config turns it off")
    program = shutil.which("bwrap")
    problem = problem_with(program) if program else "bubblewrap is not installed"
    if program and not problem:
        return Bubblewrap.guarding(program, shown, data, config_file)
    if choice == "bubblewrap":
        raise BadInput(
            f'The config asks for a sandbox, but {problem}. Mend that, or set `sandbox = "none"`.'
        )
    return NoSandbox(str(problem))
