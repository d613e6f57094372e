"""Defines `Runner`, which records the results of one family of test runners."""

import json
import shlex
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from adapters.files import read_regular_file, resolve_in
from domain.errors import BadInput
from domain.receipts.results import Case, Selection

LARGEST_REPORT = 64 << 20  # bytes
_LARGEST_SOURCE = 4 << 20


@dataclass(frozen=True)
class Recording:
    """The folder, outside the clone, with the hooks for one run of a check and what they wrote."""

    folder: Path
    clone: Path

    @property
    def hooks(self) -> Path:
        # Node's coverage tools and transpilers leave alone what is in a folder of this name.
        return self.folder / "node_modules"

    @cached_property
    def root(self) -> str:
        """The clone's path as the check saw it."""
        noted = read_regular_file(self.folder / "root", 4096).decode(errors="replace")
        return noted.rstrip("\n") or str(self.clone)

    @property
    def started_at(self) -> int | None:
        """When the check started, in nanoseconds by the file system's clock, if it was recorded."""
        try:
            return (self.folder / "root").lstat().st_mtime_ns
        except OSError:
            return None

    def relative(self, path: str) -> str:
        """Returns a path that the check reported, from the repo's root. Empty if it is outside."""
        reported = PurePosixPath(path)
        if not reported.is_relative_to(self.root) or ".." in reported.parts:
            return ""
        return str(reported.relative_to(self.root))

    def source(self, path: str) -> str:
        """Returns the text of a file in the clone, or nothing if there is no such file."""
        try:
            file = resolve_in(self.clone, path)
            return read_regular_file(file, _LARGEST_SOURCE).decode(errors="replace")
        except (BadInput, ValueError):
            return ""

    def report(self, path: Path) -> str:
        """Returns the text that a hook wrote, or nothing if there is too much of it."""
        content = read_regular_file(path, LARGEST_REPORT + 1)
        return content.decode(errors="replace") if len(content) <= LARGEST_REPORT else ""


@dataclass(frozen=True)
class Plan:
    """What is known of a check before it runs."""

    recording: Recording
    shell: str
    only: Selection | None
    scripts: str  # the check's command, and the repo's scripts that it may call
    path: Path  # by which the check reaches the recording's folder; it has no colon

    def shims(self, programs: Sequence[str], hook: str) -> list[str]:
        """Writes a stand-in for each program, and returns the shell lines that put them on PATH.

        A stand-in takes its own folder off PATH, and runs the shell code `hook`. It then starts
        the real program, unless the hook has exited.
        """
        lines = []
        for program in programs:
            folder = self.recording.folder / "shims" / program
            folder.mkdir(parents=True)
            on_path = quoted(self.path / "shims" / program)
            shim = [
                f"#!{self.shell}",
                f"sb_program={program} sb_hooks={quoted(self.path / self.recording.hooks.name)}",
                '. "$sb_hooks/shell/shim.sh"',
                f"sb_leave_path {on_path}",
                f'if [ -n "${{SHIFTBOSS_RECORDING-}}" ]; then {hook}; fi',
                'exec "$sb_program" "$@"',
            ]
            (folder / program).write_text("\n".join(shim) + "\n")
            (folder / program).chmod(0o755)
            lines.append(f"command -v {program} >/dev/null && PATH={on_path}:$PATH")
        return lines


@dataclass(frozen=True)
class Runner:
    """The two functions that record a test runner: one runs before the check, and one after."""

    # Writes any files that the hooks need, and returns shell lines to run before the check.
    prepare: Callable[[Plan], list[str]]
    # Yields the results in the order in which they came.
    read: Callable[[Recording], Iterable[Case]]


def quoted(path: Path) -> str:
    return shlex.quote(str(path))


def text_of(value: object) -> str:
    """Returns a reported string in a form that can be stored. Any other value gives nothing."""
    # JSON allows half of a surrogate pair.
    text = value.encode(errors="replace").decode() if isinstance(value, str) else ""
    return text.replace("\0", "\\0")


def json_objects(text: str) -> Iterator[dict[str, Any]]:
    """Yields each line that is a JSON object. A killed runner can leave half a line."""
    for line in text.split("\n"):
        try:
            value = json.loads(line) if line.startswith("{") else None
        except (ValueError, RecursionError):
            continue
        if isinstance(value, dict):
            yield value
