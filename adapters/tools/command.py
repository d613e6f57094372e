"""A program. It gets the arguments as JSON on standard input, so they never meet a shell."""

import asyncio
import contextlib
import json
import os
import signal
import tempfile
from typing import Any

from adapters.concurrency import finish
from adapters.tools.tool_source import LONGEST_OUTPUT, Outcome, ToolSource

_INHERITED = ("PATH", "HOME", "LANG", "LC_ALL", "TZ", "TMPDIR")


class CommandTool(ToolSource):
    async def call(self, name: str, arguments: dict[str, Any]) -> Outcome:
        """Files and not pipes: a child that it leaves behind could hold a pipe open."""
        environment = {
            key: os.environ[key] for key in _INHERITED if key in os.environ
        } | self.settings.env
        with (
            tempfile.TemporaryFile() as given,
            tempfile.TemporaryFile() as output,
            tempfile.TemporaryFile() as errors,
        ):
            given.write(json.dumps(arguments).encode() + b"\n")
            given.seek(0)
            process = await asyncio.create_subprocess_exec(
                *self.settings.command,
                stdin=given,
                stdout=output,
                stderr=errors,
                env=environment,
                start_new_session=True,
            )
            try:
                while (
                    process.returncode is None
                    and max(output.tell(), errors.tell()) < 64 * LONGEST_OUTPUT
                ):
                    with contextlib.suppress(TimeoutError):
                        await asyncio.wait_for(process.wait(), 0.1)
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                code = await finish(process.wait())
            printed, complained = (
                os.pread(file.fileno(), LONGEST_OUTPUT + 1, 0) for file in (output, errors)
            )
        return (
            Outcome.of(complained + printed, f"It exited with status {code}.")
            if code
            else Outcome.of(printed)
        )
