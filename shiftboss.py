"""The entry point of the `shiftboss` command."""

import os
import sys


def main() -> None:
    # Our packages have everyday names. With PYTHONPATH set, a project's own `api/` would shadow ours.
    sys.path.insert(0, os.path.dirname(os.path.abspath(__file__)))
    from cli.app import run

    run()


if __name__ == "__main__":
    main()
