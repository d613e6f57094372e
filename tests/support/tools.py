"""Programs that tests install once, outside the checkout."""

import fcntl
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.support.archives import unpack

# PostgreSQL refuses to run as root, so this must be a place that another user can read.
TOOLS = Path(tempfile.gettempdir(), f"shiftboss-test-tools-{os.geteuid()}")
UV = Path(sys.executable).with_name("uv")

_FROM_CONDA_FORGE = """
import asyncio, os, pathlib, sys
from adapters.conda_forge import install
asyncio.run(install([sys.argv[1]], pathlib.Path(sys.argv[2]), pathlib.Path(sys.argv[3])))
os._exit(0)
"""


def installed(name, install):
    TOOLS.mkdir(mode=0o755, exist_ok=True)
    assert TOOLS.stat().st_uid == os.geteuid(), f"{TOOLS} belongs to someone else"
    folder = TOOLS / name
    with (TOOLS / f"{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "complete").exists():
            shutil.rmtree(folder, ignore_errors=True)
            install(folder)
            (folder / "complete").touch()
    return folder


def from_conda_forge(package, version):
    def install(folder):
        argv = [
            sys.executable,
            "-c",
            _FROM_CONDA_FORGE,
            f"{package} {version}.*",
            folder,
            TOOLS / "cache",
        ]
        subprocess.run(argv, check=True, umask=0o022)

    return installed(f"{package}-{version}", install) / "bin"


def from_pypi(package, version):
    def install(folder):
        subprocess.run([UV, "venv", "--quiet", "--python", sys.executable, folder], check=True)
        subprocess.run(
            [UV, "pip", "install", "--quiet", "--python", folder, f"{package}=={version}"],
            check=True,
        )

    return installed(f"{package}-{version}", install) / "bin"


def from_npm(package, path):
    """Returns one file of an npm package."""
    node = from_conda_forge("nodejs", "24")
    with tempfile.TemporaryDirectory() as folder:
        argv = [node / "npm", "pack", "--ignore-scripts", "--loglevel=error", package]
        variables = os.environ | {"PATH": f"{node}:{os.defpath}"}
        subprocess.run(argv, check=True, cwd=folder, env=variables, stdout=subprocess.DEVNULL)
        with tarfile.open(next(Path(folder).glob("*.tgz")), "r|gz") as archive:
            member = next(member for member in archive if member.name == f"package/{path}")
            return archive.extractfile(member).read()


def curl_program():
    """Returns the path of a curl, for tests that must pass on a machine that has none."""
    return from_conda_forge("curl", "8") / "curl"


def with_sandbox(*folders):
    """Returns a stack's variables, for agents that find only these tools in a real bubblewrap."""
    path = [
        *folders,
        from_conda_forge("bubblewrap", "0.11"),
        from_conda_forge("passt", "2025_06_11"),
        Path(sys.executable).parent,
        os.defpath,
    ]
    return {"PATH": os.pathsep.join(map(str, path)), "SHIFTBOSS_SANDBOX": "bubblewrap"}


def source_from_pypi(package, version):
    def install(folder):
        download = ["download", "--quiet", "--no-deps", f"--no-binary={package}", "--dest", folder]
        subprocess.run(
            [sys.executable, "-m", "pip", *download, f"{package}=={version}"], check=True
        )
        unpack(folder / f"{package}-{version}.tar.gz", folder)

    return installed(f"{package}-{version}", install) / f"{package}-{version}"
