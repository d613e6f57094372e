"""Finds the extras, groups and requirements files that a Python project's tests need."""

import re
import shlex
from typing import Any

from cli.detection.files import Table, table
from cli.detection.folder import Folder

_USUAL_GROUPS = ("test", "tests", "testing", "dev", "develop", "development")
_REQUIREMENTS = r"(tests?/)?[^/]*requirements[^/]*\.txt|requirements/[^/]+\.txt"
_USUAL_REQUIREMENTS = {"requirements", "txt", "base", "common", "main", "local", *_USUAL_GROUPS}
# The packages and the options of pip that mean the same outside CI.
_PACKAGE = re.compile(r"[A-Za-z][\w.-]*(\[[\w,-]+\])?([=~!]=[\w.*]+)?")
_CI_ONLY = re.compile(r"pip|wheel|uv|poetry|pdm|pipenv|tox.*|nox|codecov|coveralls|twine|build")
_PLAIN_OPTIONS = {"-e", "--editable", "-U", "--upgrade", "-q", "--quiet", "--no-cache-dir"}
_FILE_OPTIONS = ("-r", "--requirement")


def mentions_pytest(value: Any) -> bool:
    return bool(re.search(r"(?i)(?<![\w.-])pytest\b", str(value)))


def groups_for_tests(*kinds: Table) -> list[list[str]]:
    """Returns the names to install from each kind of group, such as extras and dependency groups.

    Of each kind that is the first group with a usual name, and one that holds pytest.
    """
    chosen = [[name for name in _USUAL_GROUPS if name in groups][:1] for groups in kinds]
    pairs = list(zip(kinds, chosen, strict=True))
    if any(mentions_pytest(groups[name]) for groups, names in pairs for name in names):
        return chosen
    for groups, names in pairs:
        holders = [name for name, packages in groups.items() if mentions_pytest(packages)]
        if holders:
            names.append(min(holders, key=lambda name: len(str(groups[name]))))
            break
    return chosen


def extras_of(folder: Folder) -> Table:
    """Returns the package's extras, from pyproject.toml, setup.cfg or setup.py."""
    section = re.search(r"(?ms)^\[options\.extras_require\](.*?)(^\[|\Z)", folder.text("setup.cfg"))
    in_cfg = re.findall(r"(?m)^([\w-]+) *=(.*(?:\n[ \t].*)*)", section[1] if section else "")
    argument = re.search(r"(?is)extras(?:_require)?\s*=\s*\{(.*?)\}", folder.text("setup.py"))
    entry = r"""(?s)["']([\w-]+)["']\s*:(.*?)(?=["'][\w-]+["']\s*:|\Z)"""
    in_script = re.findall(entry, argument[1] if argument else "")
    declared = table(folder.document("pyproject.toml"), "project", "optional-dependencies")
    return dict(in_cfg) | dict(in_script) | declared


def requirements_files(folder: Folder) -> list[str]:
    """Returns the requirements files to install, without those for docs, a GPU or production."""
    found = folder.find(_REQUIREMENTS)
    usual = [name for name in found if set(re.split(r"[/._-]", name)) <= _USUAL_REQUIREMENTS]
    others = [name for name in found if name not in usual and "doc" not in name]
    if not any(mentions_pytest(folder.text(name)) for name in usual):
        usual += [name for name in others if mentions_pytest(folder.text(name))][:1]
    elif any("test" in name and mentions_pytest(folder.text(name)) for name in usual):
        # A file such as dev.txt often pins other versions than the tests' file does.
        usual = [name for name in usual if "test" in name or "dev" not in name]
    return usual or others[:1]


def installed_by_ci(folder: Folder) -> tuple[list[str], list[str], list[str]]:
    """Returns the requirements files, the extras and the packages that CI gives `pip install`."""
    files, extras, packages = [], [], []
    for command in folder.all_ci(r"(?:python[\d.]* -m |uv )?pip3? install (.+)"):
        words = iter(shlex.split(command[1]))
        for word in words:
            if word in _FILE_OPTIONS:
                files.append(next(words, "").removeprefix("./"))
            elif own := re.fullmatch(r"\./?\[(.+)\]", word):
                extras += [name.strip() for name in own[1].split(",")]
            elif word.startswith("-") and word not in _PLAIN_OPTIONS:
                break  # what follows may be this option's value
            elif _PACKAGE.fullmatch(word) and not _CI_ONLY.fullmatch(word.partition("=")[0]):
                packages.append(word)
    return list(filter(folder.has, files)), extras, packages
