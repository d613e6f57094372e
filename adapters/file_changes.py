"""Notices changes to files, cheaply enough to do so for a thousand agents at once."""

import asyncio
import os
from collections.abc import Collection
from pathlib import Path
from weakref import WeakKeyDictionary

from adapters import logs

_POLL_SECONDS = 0.5


class _SizePoller:
    """One timer that checks every watched file. Waking a task costs far more than a `stat`."""

    def __init__(self) -> None:
        self._waiters: dict[asyncio.Future[int], tuple[Path, int]] = {}
        self._timer: asyncio.TimerHandle | None = None

    async def until_size_differs(self, path: Path, size: int) -> int:
        waiter: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._waiters[waiter] = (path, size)
        if self._timer is None:
            self._poll_later()
        try:
            return await waiter
        finally:
            del self._waiters[waiter]
            if self._timer and not self._waiters:
                self._timer.cancel()
                self._timer = None

    def _poll_later(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(_POLL_SECONDS, self._poll)

    def _poll(self) -> None:
        self._poll_later()
        for waiter, (path, known_size) in self._waiters.items():
            if waiter.done():
                continue
            try:
                size = logs.size(path)
            except OSError as error:
                waiter.set_exception(error)
            else:
                if size != known_size:
                    waiter.set_result(size)


_pollers: WeakKeyDictionary[asyncio.AbstractEventLoop, _SizePoller] = WeakKeyDictionary()


async def until_size_differs(path: Path, size: int) -> int:
    """Waits until a file has another size, and returns that size. A missing file has size 0."""
    poller = _pollers.setdefault(asyncio.get_running_loop(), _SizePoller())
    return await poller.until_size_differs(path, size)


def has_changed_since(root: Path, moment: float, skipped: Collection[Path] = ()) -> bool:
    """Tells whether anything in a tree may have been written, added or removed since a Unix time.

    This goes by each inode's change time, which no program can set back. Symlinks are not followed,
    and what cannot be read counts as changed.
    """
    skipped_folders = set(map(str, skipped))
    pending = [str(root)]
    try:
        if root.lstat().st_ctime >= moment:
            return True
        while pending:
            with os.scandir(pending.pop()) as entries:
                for entry in entries:
                    if entry.path in skipped_folders:
                        continue
                    if entry.stat(follow_symlinks=False).st_ctime >= moment:
                        return True
                    if entry.is_dir(follow_symlinks=False):
                        pending.append(entry.path)
    except OSError:
        return True
    return False
