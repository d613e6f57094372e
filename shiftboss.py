"""The entry point of the `shiftboss` command."""

import gc
import os
import sys


def main() -> None:
    # Our packages have everyday names. With PYTHONPATH set, a project's own `api/` would shadow ours.
    sys.path.insert(0, os.path.dirname(os.path.abspath(__file__)))
    # A third of the time to start would go on scanning modules for garbage. A server freezes them once it is up.
    gc.set_threshold(500_000)
    for unused in (
        "httpx._main",
        "h2",
    ):  # httpx would load its own command line, and HTTP/2 if that is installed
        sys.modules.setdefault(unused, None)  # type: ignore[arg-type]
    from cli.app import run

    try:
        run()
    finally:
        gc.freeze()  # or they are scanned at the exit


if __name__ == "__main__":
    main()
