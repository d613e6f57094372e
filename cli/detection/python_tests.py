"""Finds a Python project's tests, and the command that runs them."""

import posixpath
import re
import shlex

from cli.detection.folder import Folder
from cli.detection.project import quote_path

_TEST_FILE = r"(.*/)?(tests?|test_[^/]*|[^/]*_test)\.py"
_INNER_MANIFEST = r"(?!tests?/).+/(pyproject\.toml|setup\.py|Pipfile|requirements\.txt)"
_SETTINGS_FILES = ("pyproject.toml", "pytest.ini", "setup.cfg", "tox.ini")
_CI_PYTEST = r"(?:\S+ run (?:--\S+ )*)?(?:python[\d.]* -m |coverage run -m )?pytest( .*)?"


def own_tests(folder: Folder, is_workspace: bool = False) -> list[str]:
    """Returns the test files, without those of the separate projects inside this one."""
    inner = () if is_workspace else tuple(f"{name}/" for name in _inner_projects(folder))
    return [name for name in folder.find(_TEST_FILE) if not name.startswith(inner)]


def members_to_test_apart(folder: Folder) -> list[str]:
    """Returns a workspace's members that have tests, unless pytest is meant to run at its top."""
    has_settings = re.search(r"\[(tool[.:])?pytest", "".join(map(folder.text, _SETTINGS_FILES)))
    if has_settings or own_tests(folder) or folder.ci(_CI_PYTEST):
        return []
    tests = folder.find(_TEST_FILE)
    members = sorted(_inner_projects(folder))
    return [name for name in members if any(test.startswith(f"{name}/") for test in tests)]


def runner(folder: Folder, pytest: str, is_workspace: bool = False) -> str:
    """Returns the command that runs the tests in the project's environment."""
    settings = "\n".join(map(folder.text, _SETTINGS_FILES))
    in_ci = folder.ci(_CI_PYTEST)
    uses_pytest = in_ci or "pytest" in settings or folder.find(r"(.*/)?(conftest\.py|pytest\.ini)")
    if folder.has("manage.py") and not uses_pytest:
        return "python manage.py test"

    paths, markers = _selection(folder, shlex.split(in_ci[1] or "") if in_ci else [])
    if not paths and not re.search(r"testpaths|python_files", settings):
        paths = _paths_to_name(folder, is_workspace)
    # The members of a workspace often have test files of the same name.
    mode = ["--import-mode=importlib"] if is_workspace and "import-mode" not in settings else []
    return " ".join([pytest, *mode, *markers, *map(quote_path, paths)])


def _selection(folder: Folder, arguments: list[str]) -> tuple[list[str], list[str]]:
    """Returns the paths and the options by which CI chooses tests.

    Its other options, such as those for coverage, can need plugins that only CI installs.
    """
    paths, options = [], []
    for previous, word in zip(["", *arguments], arguments, strict=False):
        if previous in ("-m", "-k", "--ignore", "--deselect"):
            options += [previous, shlex.quote(word)]
        elif word.startswith(("--ignore=", "--deselect=", "--doctest-modules")):
            options.append(shlex.quote(word))
        elif not re.fullmatch(r"--cov|--cov-config|--rootdir|-c|-p", previous):
            name = re.escape(posixpath.normpath(word))
            if folder.find(rf"{name}(/.*)?"):
                paths.append(word)
    return paths, options


def _paths_to_name(folder: Folder, is_workspace: bool) -> list[str]:
    """Returns where the tests are, if pytest would miss them or also collect others'."""
    tests = own_tests(folder, is_workspace)
    if all(re.fullmatch(r"tests?\.py", posixpath.basename(name)) for name in tests):
        return tests
    if len(folder.find_all(_TEST_FILE)) > len(tests):
        return sorted({name.partition("/")[0] for name in tests})
    return []


def _inner_projects(folder: Folder) -> set[str]:
    """Returns the folders below this one whose manifest makes them projects of their own."""
    folders = {posixpath.dirname(name) for name in folder.find(_INNER_MANIFEST)}
    return {
        name
        for name in folders
        if not folder.has(f"{name}/__init__.py") and not re.search(r"(^|/)tests?(/|$)", name)
    }
