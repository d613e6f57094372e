"""Installed outside the checkout, the main job runs."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from tests.support.repos import FIX, Repo, git
from tests.support.tools import UV

PROJECT = Path(__file__).parents[2]


def shipped_files(copy):
    """Lists the files of the package's folders, whether or not they are Python."""
    settings = tomllib.loads((copy.path / "pyproject.toml").read_text())
    folders = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["only-include"]
    return copy.git("ls-files", *folders).splitlines()


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_main_job_runs_from_an_installed_copy(new_stack, repo, tmp_path, source):
    copy = Repo.make(tmp_path / "copy", files=None)
    for name in git(PROJECT, "ls-files", "--cached", "--others", "--exclude-standard").splitlines():
        if (PROJECT / name).is_file():
            copy.write({name: (PROJECT / name).read_bytes()})
    copy.git("add", ".")
    copy.git("commit", "-m", "A copy")

    def uv(*arguments):
        subprocess.run(
            [UV, *arguments],
            check=True,
            cwd=tmp_path,
            env=os.environ | {"UV_PYTHON_DOWNLOADS": "never"},
        )

    package = f"git+file://{copy}"
    if source == "wheel":
        # This builds an sdist, and then the wheel from that sdist.
        uv("build", "--python", sys.executable, copy.path, "--out-dir", "dist")
        (package,) = (tmp_path / "dist").glob("*.whl")
    uv("venv", "--python", sys.executable, "tool")
    uv("pip", "install", "--python", "tool", "--constraints", PROJECT / "requirements.txt", package)
    (installed,) = (tmp_path / "tool").glob("lib/*/site-packages")
    assert [name for name in shipped_files(copy) if not (installed / name).is_file()] == []
    shutil.rmtree(copy.path)

    stack = new_stack()
    stack.command = str(tmp_path / "tool" / "bin" / "shiftboss")
    repo.commit({"api/__init__.py": "", "worker.py": ""})
    run = ("run", "--json", "--agent", "shell", "--check", "python -m unittest", FIX)
    receipt = json.loads(stack.cli(*run, cwd=repo).stdout)["receipt"]
    assert receipt["verdict"] == "verified"
    assert receipt["tests"]["fixed"] == ["test_answer.py::Answer::test_it"]

    page = stack.http.get(stack.url).text
    files = re.findall(r'"(dashboard/[^"]+)"', page)
    assert {stack.http.get(f"{stack.url}/{name}").status_code for name in files} == {200}
