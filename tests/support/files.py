"""Looks through folders that Shiftboss may be cleaning up at the same time."""

import os
from pathlib import Path


def find_below(root, pattern):
    """List the files and folders whose paths end in the pattern. No link is followed.

    `Path.glob` raises if a folder goes while it walks. `os.walk` passes over that folder.
    """
    paths = (
        Path(parent, name)
        for parent, folders, files in os.walk(root)
        for name in (*folders, *files)
    )
    return [path for path in paths if path.match(pattern)]
