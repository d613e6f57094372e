"""What the field test needs from the network."""

import subprocess
import sys
import tarfile

from tests.support.stack import engine_binary
from tests.support.tools import from_pypi, installed

PROJECT = "more_itertools-11.2.1"


def mini_swe_agent():
    return from_pypi("mini-swe-agent", "2.4.6") / "mini"


def project_source():
    def install(folder):
        download = ["download", "--quiet", "--no-deps", "--no-binary=more-itertools", "--dest", folder]
        subprocess.run([sys.executable, "-m", "pip", *download, PROJECT.replace("-", "==")], check=True)
        with tarfile.open(folder / f"{PROJECT}.tar.gz") as archive:
            archive.extractall(folder, filter="data")

    return installed(PROJECT, install) / PROJECT


if __name__ == "__main__":
    engine_binary(), mini_swe_agent(), project_source()
