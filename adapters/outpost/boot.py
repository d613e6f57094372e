"""Unpacks the outpost's code on an SSH host, and attaches the host to the connection.

This is the first code that runs there. Any Python 3 must be able to parse it, so that it can report
a version that is too old.
"""

import json
import os
import shutil
import sys
from pathlib import Path


def main() -> None:
    """Reads the code and the settings from standard input, and runs until the connection ends."""
    if sys.version_info[:2] < (3, 11):  # noqa: UP036
        sys.exit(
            "its Python is "
            + sys.version.split()[0]
            + ", and 3.11 is needed. Name a newer one as `python`"
        )
    request = json.loads(sys.stdin.readline())
    if not shutil.which("git"):
        sys.exit("git is not on its PATH")
    root = Path(request["root"]).expanduser().resolve()
    root.mkdir(mode=0o700, parents=True, exist_ok=True)
    code = root / "code" / request["digest"]
    if not code.exists():
        draft = code.with_suffix("." + str(os.getpid()))
        for name, text in request["files"].items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(text.encode())
        draft.rename(code)
    sys.path.append(str(code))
    from adapters.outpost.tunnel import attach

    attach(root, request["port"], request["sandbox"])


if __name__ == "__main__":
    main()
