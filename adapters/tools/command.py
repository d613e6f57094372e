"""The kind of tool that runs a program."""

import asyncio
import contextlib
import json
import os
import signal
import tempfile
from typing import IO, Any

from adapters.concurrency import run_to_completion
from adapters.tools.tool_source import LONGEST_OUTPUT, ToolOutcome, ToolSource

_INHERITED_VARIABLES = ("PATH", "HOME", "LANG", "LC_ALL", "TZ", "TMPDIR")
# A program that prints this much is killed, before it fills the disk.
_KILL_AT_BYTES = 64 * LONGEST_OUTPUT


class CommandTool(ToolSource):
    """A program that reads its arguments as JSON on standard input, so no shell ever sees them."""

    async def call(self, name: str, arguments: dict[str, Any]) -> ToolOutcome:
        """Runs the program, and returns its output, with its standard error too if it fails."""
        inherited = {key: os.environ[key] for key in _INHERITED_VARIABLES if key in os.environ}
        # Files and not pipes, because a child that the program leaves could hold a pipe open.
        with (
            tempfile.TemporaryFile() as stdin,
            tempfile.TemporaryFile() as stdout,
            tempfile.TemporaryFile() as stderr,
        ):
            stdin.write(json.dumps(arguments).encode() + b"\n")
            stdin.seek(0)
            process = await asyncio.create_subprocess_exec(
                *self.settings.command,
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                env=inherited | self.settings.env,
                start_new_session=True,
            )
            try:
                while process.returncode is None and not _is_too_long(stdout, stderr):
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(process.wait(), 0.1)
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                exit_code = await run_to_completion(process.wait())
            output = _read_start(stdout)
            errors = _read_start(stderr)
        if exit_code != 0:
            return ToolOutcome.of(errors + output, f"It exited with status {exit_code}.")
        return ToolOutcome.of(output)


def _is_too_long(*files: IO[bytes]) -> bool:
    return any(file.tell() >= _KILL_AT_BYTES for file in files)


def _read_start(file: IO[bytes]) -> bytes:
    """Returns up to one byte more than an outcome keeps, so that the outcome can mark the cut."""
    return os.pread(file.fileno(), LONGEST_OUTPUT + 1, 0)
