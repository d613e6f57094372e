"""Fetches projects' source packages from npm and Debian, once, outside the checkout."""

import re
import subprocess
from pathlib import Path

from tests.support.archives import unpack
from tests.support.tools import installed

_APT = Path("/etc/apt")


def source_from_npm(package, version):
    def install(folder):
        folder.mkdir()
        subprocess.run(["npm", "pack", "--silent", f"{package}@{version}"], cwd=folder, check=True)
        _unpack(folder, "*.tgz")

    return _top(installed(f"{package}-{version}", install))


def source_from_debian(package):
    """Returns the upstream source of the version that this machine's release has."""

    def install(folder):
        _write_source_lists(folder / "sources")
        (folder / "lists/partial").mkdir(parents=True)
        places = {
            "Dir::Etc::SourceList": "/dev/null",
            "Dir::Etc::SourceParts": folder / "sources",
            "Dir::State::Lists": folder / "lists",
            "Dir::Cache": folder,
        }
        apt = ["apt-get", "-qq", *(f"--option={name}={path}" for name, path in places.items())]
        subprocess.run([*apt, "update"], check=True)
        subprocess.run([*apt, "source", "--download-only", package], cwd=folder, check=True)
        _unpack(folder, "*.orig.tar.?z")

    return _top(installed(f"{package}-debian", install))


def _write_source_lists(folder):
    """Copies apt's lists of repositories, changed to ask for source packages."""
    folder.mkdir(parents=True)
    for path in [*_APT.glob("sources.list"), *_APT.glob("sources.list.d/*")]:
        text = re.sub(r"(?m)^(Types: )?deb(?=\s)", r"\1deb-src", path.read_text())
        (folder / path.name).write_text(text)


def _unpack(folder, pattern):
    [path] = folder.glob(pattern)
    unpack(path, folder / "unpacked")


def _top(folder):
    [top] = (folder / "unpacked").iterdir()
    return top
