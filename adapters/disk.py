"""Tells a full disk from other failures, because a full disk is not an agent's fault."""

import re
import shutil
from pathlib import Path

from adapters.supervisor.program import FULL_BYTES
from domain.errors import ShiftbossError

_FULL_DISK_MESSAGES = "No space left on device|Disk quota exceeded|Out of diskspace"


def free_bytes(*folders: Path) -> int:
    """Returns the free space on the fullest of the disks that hold these folders."""
    return min(shutil.disk_usage(folder).free for folder in folders if folder.exists())


def is_full(*folders: Path) -> bool:
    """Says whether any of these folders is on a disk with almost no space left."""
    return free_bytes(*folders) < FULL_BYTES


def is_full_disk_error(error: BaseException) -> bool:
    """Says whether the error's message blames a full disk."""
    return bool(re.search(_FULL_DISK_MESSAGES, str(error)))


def raise_if_full(error: Exception) -> None:
    """Raises the error again if it blames a full disk, so that the work waits and does not fail.

    A ShiftbossError is left alone, because its message can quote an agent or a provider.
    """
    if is_full_disk_error(error) and not isinstance(error, ShiftbossError):
        raise error
