"""The first thing that runs on an SSH host: unpacks the outpost's code, and attaches. Any Python 3 can parse it."""

import json
import os
import shutil
import sys
from pathlib import Path


def main() -> None:
    if sys.version_info[:2] < (3, 11):  # noqa: UP036
        sys.exit(
            "its Python is "
            + sys.version.split()[0]
            + ", and 3.11 is needed. Name a newer one as `python`"
        )
    given = json.loads(sys.stdin.readline())
    if not shutil.which("git"):
        sys.exit("git is not on its PATH")
    root = Path(given["root"]).expanduser().resolve()
    root.mkdir(mode=0o700, parents=True, exist_ok=True)
    code = root / "code" / given["digest"]
    if not code.exists():
        draft = code.with_suffix("." + str(os.getpid()))
        for name, text in given["files"].items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(text.encode())
        draft.rename(code)
    sys.path.append(str(code))
    from adapters.outpost.tunnel import attach

    attach(root, given["port"])


if __name__ == "__main__":
    main()
