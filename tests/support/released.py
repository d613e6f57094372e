"""The `shiftboss` command of the first release.

`tests/upgrade/releases/` has that release's source, from `git archive`. It is never edited.
"""

import sys
from pathlib import Path

from tests.support.archives import unpack

_RELEASE = Path(__file__).parents[1] / "upgrade" / "releases" / "b85b40f.tar.xz"


def unpack_release(folder):
    """Unpacks the release in the folder, and returns the path of its command."""
    unpack(_RELEASE, folder / "released")
    command = folder / "released-shiftboss"
    command.write_text(
        f'#!/bin/sh\nexec "{sys.executable}" "{folder}/released/shiftboss.py" "$@"\n'
    )
    command.chmod(0o755)
    return command
