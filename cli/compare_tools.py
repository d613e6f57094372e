"""Compares the versions of the tools in the user's shell with those that a task gets."""

import os
import signal
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from adapters.sandbox.pin_files import read_pins
from domain.sandbox.version_probe import KNOWN_TOOLS, script_for, versions_in

VERSIONS_SCRIPT = script_for(KNOWN_TOOLS)

_TIMEOUT_SECONDS = 60
# To ask for a version must install nothing on the user's machine.
_NO_INSTALLS = {
    "RUSTUP_AUTO_INSTALL": "0",
    "MISE_NOT_FOUND_AUTO_INSTALL": "0",
    "COREPACK_ENABLE_NETWORK": "0",
}
_REMEDY = (
    "Pin its version in the repo, give the repo the `env` that the tool needs, or name its folder "
    "in `sandbox_paths`. If the server was started from another shell, run `shiftboss down`."
)


def compare_tools(tasks_output: str, checkout: Path | None) -> Iterator[tuple[str, bool, str]]:
    """Yields each tool, whether a task gets the right version of it, and what was found.

    Without a checkout the repo's pins are unknown, so only a tool that is missing is a fault.
    """
    inside = versions_in(tasks_output)
    pins = read_pins(checkout).by_tool if checkout else {}
    in_shell = _versions_in_shell(checkout or Path.home())
    for tool in (tool for tool in KNOWN_TOOLS if tool in in_shell):
        found, expected = inside.get(tool), in_shell[tool]
        if found == expected:
            yield tool, True, f"{found}, as in your shell"
        elif not found:
            yield tool, False, f"{expected} in your shell, but it does not run in a task. {_REMEDY}"
        elif tool in pins and pins[tool].accepts(found):
            yield tool, True, f"{found}, as {pins[tool].file} pins. Your shell has {expected}."
        elif not checkout or (tool == "npm" and inside.get("node") != in_shell.get("node")):
            yield tool, True, f"{found} in a task, and {expected} in your shell"
        else:
            yield tool, False, f"{expected} in your shell, but {found} in a task. {_REMEDY}"


def _versions_in_shell(folder: Path) -> dict[str, str]:
    """Returns the versions of the tools that answer in time."""
    with tempfile.TemporaryFile() as output:
        shell = subprocess.Popen(
            ["/bin/sh", "-c", VERSIONS_SCRIPT],
            cwd=folder,
            env=os.environ | _NO_INSTALLS,
            stdout=output,
            start_new_session=True,
        )
        try:
            shell.wait(_TIMEOUT_SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(shell.pid, signal.SIGKILL)
            shell.wait()
        output.seek(0)
        return versions_in(output.read().decode(errors="replace"))
