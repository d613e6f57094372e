"""A full disk is nobody's fault, so it has to be told from other failures."""

import re
import shutil
from pathlib import Path

from adapters.supervisor.program import FULL_BYTES


def free_bytes(*folders: Path) -> int:
    return min(shutil.disk_usage(folder).free for folder in folders if folder.exists())


def is_full(*folders: Path) -> bool:
    return free_bytes(*folders) < FULL_BYTES


def is_the_cause(error: BaseException) -> bool:
    return bool(
        re.search("No space left on device|Disk quota exceeded|Out of diskspace", str(error))
    )
