"""Handles SIGHUP, which either asks for a reload or says that the terminal has closed."""

import asyncio
import contextlib
import os
import signal
from collections.abc import Callable

from adapters.concurrency import wait_for_event

_COUNT_SECONDS = 5
_SETTLE_SECONDS = 0.3  # a shell passes the signal on just before it lets go of the terminal


class Hangups:
    """Catches SIGHUP from the moment that it is created. `watch` acts on each signal."""

    def __init__(self, reload: Callable[[], None], stop: Callable[[], None]) -> None:
        self._reload = reload
        self._stop = stop
        self._is_under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
        self._terminals = _count_terminals()
        self._signalled = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._signalled.set)

    async def watch(self) -> None:
        """Reloads at each signal, unless a terminal has just closed. Runs for ever.

        A closed terminal stops the server, except under nohup. One that closed with no signal, as
        after `disown`, is soon forgotten, so that a later signal is a reload.
        """
        # A terminal can close just before its signal comes, so the count before the last is used.
        before = last = self._terminals
        while True:
            if not await wait_for_event(self._signalled, _COUNT_SECONDS):
                before, last = last, _count_terminals()
                continue
            if before:
                await asyncio.sleep(_SETTLE_SECONDS)
                self._signalled.clear()  # both the shell and the kernel can send one
            last = _count_terminals()
            if last >= before:
                self._reload()
            elif not self._is_under_nohup:
                self._stop()
            before = last


def _count_terminals() -> int:
    """Counts the open terminals among the standard streams and the controlling terminal."""
    count = sum(map(os.isatty, (0, 1, 2)))
    with contextlib.suppress(OSError):
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK))
        count += 1
    return count
