"""Masks secrets in output that arrives in pieces."""

import re
from collections.abc import Iterable

MASK = b"***"


class Masker:
    """A filter that masks each secret in a stream, even if the secret is split between pieces."""

    def __init__(self, secrets: Iterable[str], held: bytes = b"") -> None:
        encoded = {secret.encode(errors="surrogateescape") for secret in secrets if secret}
        self._secrets = sorted(encoded, key=len, reverse=True)
        self.held = held  # the end of the stream so far, if a secret may be starting there

    def feed(self, piece: bytes) -> bytes:
        """Takes the next piece, and returns as much of the stream as is safe to show."""
        data = self.held + piece
        shown = []
        position = 0
        undecided = self._start_of_partial_secret(data, 0)
        for start, end in self._secrets_in(data):
            if start >= undecided:
                break
            shown += [data[position:start], MASK]
            position = end
            if undecided < end:
                undecided = self._start_of_partial_secret(data, end)
        self.held = data[undecided:]
        return b"".join([*shown, data[position:undecided]])

    def finish(self) -> bytes:
        """Returns what was held back, now that the stream has ended."""
        rest, self.held = self.held, b""
        for secret in self._secrets:
            rest = rest.replace(secret, MASK)
        return rest

    def _secrets_in(self, data: bytes) -> Iterable[tuple[int, int]]:
        present = [re.escape(secret) for secret in self._secrets if secret in data]
        return (match.span() for match in re.finditer(b"|".join(present), data)) if present else ()

    def _start_of_partial_secret(self, data: bytes, not_before: int) -> int:
        """Returns the first position from which the data is the start of a secret, or its end."""
        earliest = len(data)
        for secret in self._secrets:
            start = data.find(secret[0], max(not_before, len(data) - len(secret) + 1))
            while 0 <= start < earliest and not secret.startswith(data[start:]):
                start = data.find(secret[0], start + 1)
            if start >= 0:
                earliest = min(earliest, start)
        return earliest
