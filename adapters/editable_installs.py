"""Points an editable Python install at the clone. Left alone, the checks would import the user's checkout."""

import os
import re
from pathlib import Path

from adapters.files import read_plain


def python_path(search_path: str, checkout: Path, clone: Path) -> dict[str, str]:
    """PYTHONPATH, if the first virtual environment on PATH imports from the checkout."""
    folders = (
        Path(entry).parent for entry in search_path.split(os.pathsep) if os.path.isabs(entry)
    )
    environment = next(
        (folder for folder in folders if os.path.isfile(folder / "pyvenv.cfg")), None
    )
    roots: list[Path] = []
    for packages in environment.glob("lib/python*/site-packages") if environment else ():
        for name in sorted(os.listdir(packages)):
            if name.endswith(".pth"):
                roots += map(Path, os.fsdecode(read_plain(packages / name)).splitlines())
            elif name.startswith("__editable__") and name.endswith(
                "_finder.py"
            ):  # setuptools maps each package
                mapped = re.findall(
                    r"""['"]\w+['"]: ['"](/[^'"]+)['"]""", os.fsdecode(read_plain(packages / name))
                )
                roots += (Path(package).parent for package in mapped)
    inside = (clone / root.relative_to(checkout) for root in roots if root.is_relative_to(checkout))
    return (
        {"PYTHONPATH": joined}
        if (joined := os.pathsep.join(dict.fromkeys(map(str, inside))))
        else {}
    )
