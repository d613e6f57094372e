"""A new user's first tasks on public projects, in the sandbox, with no config written by hand.

The installs need the package registries, so these tests are online, and run no third-party agent.
"""

import json
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.field.projects.sources import source_from_debian, source_from_npm
from tests.support.registries import share_package_settings
from tests.support.repos import Repo
from tests.support.tools import source_from_pypi, with_sandbox


@dataclass(frozen=True)
class Project:
    """A project, and a bug to plant in it."""

    source: Callable[[], Path]
    file: str
    right: str
    wrong: str
    symptom: str  # in the output of the project's tests, when they meet the bug
    has_dependencies: bool = True


PROJECTS = {
    # Flit, with the package in src/ and pytest in an extra.
    "marshmallow": Project(
        lambda: source_from_pypi("marshmallow", "3.26.1"),
        "src/marshmallow/validate.py",
        right="length = len(value)",
        wrong="length = len(value) + 1",
        symptom="test_length_",
    ),
    # Setuptools, with pytest in a requirements file. The bug is in the C extension.
    "markupsafe": Project(
        lambda: source_from_pypi("markupsafe", "3.0.2"),
        "src/markupsafe/_speedups.c",
        right="*outp++ = 'l';",
        wrong="*outp++ = 'L';",
        symptom="markupsafe._speedups",
    ),
    # npm, with a dependency whose install script writes a git hook.
    "fastq": Project(
        lambda: source_from_npm("fastq", "1.19.1"),
        "queue.js",
        right="var counter = 0",
        wrong="var counter = 1",
        symptom="# fail",
    ),
    # npm, with a linter, Node's own test runner and tests of its types.
    "find-my-way": Project(
        lambda: source_from_npm("find-my-way", "9.3.0"),
        "index.js",
        right="path = path.toLowerCase()",
        wrong="path = path.toUpperCase()",
        symptom="case insensitive",
    ),
    # C, with CMake and CTest.
    "cjson": Project(
        lambda: source_from_debian("cjson"),
        "cJSON.c",
        right="item->valueint = (int)number;",
        wrong="item->valueint = (int)number + 1;",
        symptom="The following tests FAILED",
        has_dependencies=False,
    ),
}


def checkout_of(project, path):
    repo = Repo.make(path, files=None)
    shutil.copytree(project.source(), path, dirs_exist_ok=True)
    commit_all(repo, "Import the source package")
    return repo


def commit_all(repo, message):
    repo.git("add", ".")
    repo.git("commit", "-m", message)


def run_script(stack, repo, script, status):
    arguments = ("run", "--json", "--agent", "shell", "--max-retries", 0, script)
    return json.loads(stack.cli(*arguments, cwd=repo.path, status=status).stdout)


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("project", PROJECTS.values(), ids=PROJECTS)
def test_init_leads_to_checks_that_tell_a_fix_from_none(project, new_stack, provider, tmp_path):
    repo = checkout_of(project, tmp_path / "project")
    stack = new_stack(**with_sandbox(Path(shutil.which("npm")).parent))
    share_package_settings(stack)
    provider.script = lambda call: call.say("Hello.")  # `doctor` tries the model
    url = provider.url.removesuffix("/v1")
    stack.environment |= {"ANTHROPIC_API_KEY": "scripted", "ANTHROPIC_BASE_URL": url}

    print(stack.cli("init", "--yes", cwd=repo.path).stdout)
    commit_all(repo, "Add Shiftboss")
    stack.up()
    print(stack.cli("doctor", cwd=repo.path).stdout)

    source = (repo.path / project.file).read_text()
    assert source.count(project.right) == 1
    repo.commit({project.file: source.replace(project.right, project.wrong)}, "Plant a bug")

    idle = run_script(stack, repo, "echo 'Looks fine.' > NOTES", status=1)
    assert idle["receipt"]["verdict"] == "rejected"
    assert project.symptom in stack.log(idle, checks=True)

    mend = f"git show HEAD~:{project.file} > {project.file}"
    mended = run_script(stack, repo, mend, status=0)
    receipt = mended["receipt"]
    print(json.dumps(receipt, indent=1), stack.log(mended))
    assert (receipt["verdict"], receipt["files"]) == ("verified", [project.file])
    assert repo.read(mended["branch"], project.file) == source.strip()

    assert ("install: used the snapshot" in stack.log(mended)) == project.has_dependencies
