"""The entry point of the `shiftboss` command."""

import gc
import os
import sys


def main() -> None:
    """Prepares the interpreter for a fast start, and runs the command."""
    # Our packages have everyday names. With PYTHONPATH set, a project's `api/` would shadow ours.
    sys.path.insert(0, os.path.dirname(os.path.abspath(__file__)))
    # A third of the start-up time would go on scanning modules for garbage. A server freezes them
    # once it is up.
    gc.set_threshold(500_000)
    # httpx would load its own command line, and HTTP/2 if that is installed. An entry of `None`
    # makes an import fail at once.
    for unused in ("httpx._main", "h2"):
        sys.modules.setdefault(unused, None)  # type: ignore[arg-type]
    from cli.app import run

    try:
        run()
    finally:
        gc.freeze()  # otherwise the modules are scanned for garbage at exit


if __name__ == "__main__":
    main()
