"""File locks. The kernel frees one when its holder dies, so a held lock proves life where a pid cannot."""

import fcntl
import os
import time
from pathlib import Path


def try_lock(path: Path) -> int | None:
    """The descriptor that holds the lock until it is closed, or None if another holds it."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


def take_for_good(path: Path) -> bool:
    """It is then held until the process is gone."""
    for _ in range(10):  # whoever looks at a lock holds it for an instant
        if try_lock(path) is not None:
            return True
        time.sleep(0.02)
    return False


def is_held(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except (FileNotFoundError, NotADirectoryError):
        pass
    return False
