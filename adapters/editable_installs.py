"""Points an editable Python install at the clone.

Otherwise the checks would import the code in the user's checkout, and not the agent's.
"""

import os
import re
from pathlib import Path

from adapters.files import read_regular_file

# An entry of the mapping, from package to folder, in a finder module that setuptools generates.
_MAPPED_PACKAGE = r"""['"]\w+['"]: ['"](/[^'"]+)['"]"""


def python_path(search_path: str, checkout: Path, clone: Path) -> dict[str, str]:
    """Returns a PYTHONPATH variable that imports from the clone instead of the checkout.

    The result is empty unless the first virtual environment on PATH imports from the checkout.
    """
    environment = _first_virtual_environment(search_path)
    if environment is None:
        return {}
    in_clone = [
        str(clone / root.relative_to(checkout))
        for root in _import_roots(environment)
        if root.is_relative_to(checkout)
    ]
    if not in_clone:
        return {}
    return {"PYTHONPATH": os.pathsep.join(dict.fromkeys(in_clone))}


def _first_virtual_environment(search_path: str) -> Path | None:
    for entry in search_path.split(os.pathsep):
        prefix = Path(entry).parent
        if os.path.isabs(entry) and os.path.isfile(prefix / "pyvenv.cfg"):
            return prefix
    return None


def _import_roots(environment: Path) -> list[Path]:
    """Returns the folders from which the environment's editable installs are imported."""
    roots: list[Path] = []
    for packages in environment.glob("lib/python*/site-packages"):
        for name in sorted(os.listdir(packages)):
            if name.endswith(".pth"):
                lines = os.fsdecode(read_regular_file(packages / name)).splitlines()
                roots += map(Path, lines)
            elif name.startswith("__editable__") and name.endswith("_finder.py"):
                finder = os.fsdecode(read_regular_file(packages / name))
                roots += (Path(package).parent for package in re.findall(_MAPPED_PACKAGE, finder))
    return roots
