"""Starts one of our modules in a Python of its own, which sees no installed package."""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
PACKAGES = (ROOT / "adapters", ROOT / "domain")
# These make Python ignore its variables and installed packages, and use UTF-8 in any locale.
OPTIONS = ("-I", "-S", "-X", "utf8")

_BOOT = (
    "import importlib, sys; sys.path.append(sys.argv[1]); "
    "importlib.import_module(sys.argv[2]).main(*sys.argv[3:])"
)


def run_module(name: str, *arguments: object) -> list[str]:
    """Returns the command line that calls the module's `main` with the arguments."""
    return [sys.executable, *OPTIONS, "-c", _BOOT, str(ROOT), name, *map(str, arguments)]
