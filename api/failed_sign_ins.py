"""Counts failed sign-ins, so that nobody can try many keys. Each API process has its own count."""

import time
from collections import Counter

_WINDOW_SECONDS = 60
_MOST_AT_ONE_PATH = 20
_MOST_FROM_ONE_ADDRESS = 200
_MOST_KNOWN = 10_000


class FailedSignIns:
    """The failures of the present minute, by the address that they came from."""

    def __init__(self) -> None:
        self._began_at = time.monotonic()
        self._by_address: Counter[str] = Counter()
        self._by_path: Counter[tuple[str, str]] = Counter()
        self._known: set[str] = set()  # addresses that have sent the config's key

    def is_blocked(self, address: str, path: str) -> bool:
        """Tells whether an address has failed too often in this minute."""
        if time.monotonic() - self._began_at > _WINDOW_SECONDS:
            self._began_at = time.monotonic()
            self._by_address.clear()
            self._by_path.clear()
        return (
            self._by_address[address] >= _MOST_FROM_ONE_ADDRESS
            or self._by_path[address, path] >= _MOST_AT_ONE_PATH
        )

    def count(self, address: str, path: str) -> None:
        """Notes one failure."""
        self._by_address[address] += 1
        self._by_path[address, path] += 1

    def trust(self, address: str) -> None:
        """Notes that an address has sent the config's key."""
        if len(self._known) < _MOST_KNOWN:
            self._known.add(address)

    def is_known(self, address: str) -> bool:
        """Tells whether an address has sent the config's key before."""
        return address in self._known
