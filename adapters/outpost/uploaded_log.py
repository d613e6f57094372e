"""Appends an outpost's uploads to a task's log, with the secrets masked.

The masking is done here, on the server, since an outpost must not be told the config's secrets.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from adapters import logs
from adapters.files import read_json_object, write_atomically
from domain.sandbox.masking import Masker


class _Progress(NamedTuple):
    received: int  # bytes of the job's output
    log_end: int  # where the log ends once those are written
    held: str = ""  # in hex: the last of them, if a secret may be starting there


@dataclass(frozen=True)
class UploadedLog:
    """One job's part of a log.

    Until something is masked or held back, the log's size says how much has arrived. From then on
    the progress file does.
    """

    path: Path
    start: int  # where in the log the job's output begins
    progress_file: Path
    secrets: Sequence[str]

    def receive(self, offset: int, data: bytes) -> int:
        """Takes the part of an upload that is new, and returns how much has arrived in all."""
        before = self._progress()
        if not offset <= before.received < offset + len(data):
            return before.received
        new = data[before.received - offset :]
        masker = Masker(self.secrets, bytes.fromhex(before.held))
        masked = masker.feed(new)
        if masked != new and not self.progress_file.exists():
            self._save(before)
        self._write(before, masked)
        if self.progress_file.exists():
            self._save(_Progress(offset + len(data), logs.size(self.path), masker.held.hex()))
        return offset + len(data)

    def finish(self) -> None:
        """Writes what was held back, now that the job has ended."""
        progress = self._progress()
        if progress.held:
            self._write(progress, Masker(self.secrets, bytes.fromhex(progress.held)).finish())

    def _progress(self) -> _Progress:
        if saved := read_json_object(self.progress_file):
            return _Progress(**saved)
        size = logs.size(self.path)
        return _Progress(size - self.start, size)

    def _save(self, progress: _Progress) -> None:
        write_atomically(self.progress_file, json.dumps(progress._asdict()))

    def _write(self, before: _Progress, masked: bytes) -> None:
        """Appends the bytes, except for those that were written just before a crash."""
        written = logs.size(self.path) - before.log_end
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("ab") as file:
            file.write(masked[written:] if self._has(before, masked[:written]) else masked)

    def _has(self, before: _Progress, start: bytes) -> bool:
        """Tells whether the log goes on with these bytes, and not with a note of Shiftboss's."""
        return logs.read(self.path, before.log_end, len(start)) == start
