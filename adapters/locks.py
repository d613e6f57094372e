"""Takes and tests file locks.

The kernel frees a lock when its holder dies. So a held lock proves that its holder is alive, which
a pid cannot.
"""

import fcntl
import os
import time
from pathlib import Path


def try_lock(path: Path) -> int | None:
    """Takes the lock and returns its descriptor, or returns None if the lock is already held.

    Closing the descriptor frees the lock.
    """
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


def lock_until_exit(path: Path) -> bool:
    """Takes the lock for the rest of this process's life, and returns whether that worked."""
    for _ in range(10):  # `is_held` in another process holds the lock for an instant
        if try_lock(path) is not None:
            return True
        time.sleep(0.02)
    return False


def is_held(path: Path) -> bool:
    """Says whether any process holds the lock."""
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except (FileNotFoundError, NotADirectoryError):
        pass
    return False
