"""Installed outside the checkout, the main job runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.repos import FIX, Repo, git
from tests.support.tools import UV

PROJECT = Path(__file__).parents[2]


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
        uv("build", "--wheel", "--python", sys.executable, copy.path, "--out-dir", "dist")
        (package,) = (tmp_path / "dist").glob("*.whl")
    uv("venv", "--python", sys.executable, "tool")
    uv("pip", "install", "--python", "tool", "--constraints", PROJECT / "requirements.txt", package)
    shutil.rmtree(copy.path)

    stack = new_stack()
    stack.command = str(tmp_path / "tool" / "bin" / "shiftboss")
    repo.commit({"api/__init__.py": "", "worker.py": ""})
    assert (
        "verified"
        in stack.cli(
            "run", "--agent", "shell", "--check", "python -m unittest", FIX, cwd=repo
        ).stdout
    )
    assert "<title>" in stack.http.get(stack.url).text
