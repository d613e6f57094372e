"""Guesses how a project is set up and checked, from the files at its top."""

import json
import os
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from domain.errors import BadInput
from domain.text import decode_leniently, read_toml

_TEST_GROUPS = ("test", "tests", "testing", "dev")
# Folders whose tests are not the project's own.
_SKIPPED_FOLDERS = (
    r"\..*|node_modules|venv|site-packages|vendor|third_party|testdata|target|build|dist"
)
_REQUIREMENTS_FILES = ("requirements*.txt", "test*requirements.txt", "requirements/test*.txt")
_INSTALL_BY_LOCK_FILE = {
    "pnpm-lock.yaml": "pnpm install --frozen-lockfile",
    "yarn.lock": "yarn install --frozen-lockfile",
    "package-lock.json": "npm ci",
}


class Guess(NamedTuple):
    """A build tool that the project seems to use, with its set-up and check commands."""

    tool: str
    setup: str | None
    check: str | None


def guess_tools(root: Path) -> list[Guess]:
    """Returns a guess for each language in the project.

    A Makefile's `test` or `check` target is added only if no language has a check.
    """
    found = [guess for detect in _DETECTORS if (guess := detect(root))]
    makefile = _read_text(root, "Makefile") or _read_text(root, "makefile")
    target = re.search(r"(?m)^(test|check)\s*:", makefile)
    if target and not any(guess.check for guess in found):
        found.append(Guess("make", None, f"make {target[1]}"))
    return found


def _python(root: Path) -> Guess | None:
    requirements = sorted(path for pattern in _REQUIREMENTS_FILES for path in root.glob(pattern))
    has_tests = _has_python_tests(root)
    pyproject = _read_toml(root, "pyproject.toml")
    is_package = (
        "project" in pyproject or "build-system" in pyproject or (root / "setup.py").exists()
    )
    if not (is_package or requirements or pyproject or has_tests):
        return None

    extra = _test_group(_table(pyproject, "project", "optional-dependencies"))
    group = _test_group(_table(pyproject, "dependency-groups"))
    if (root / "uv.lock").exists():
        guess = _uv(root, extra, group)
    elif _table(pyproject, "tool", "poetry"):
        guess = _poetry(root)
    else:
        guess = _pip(root, requirements, is_package, extra, group)
    return guess if has_tests else guess._replace(check=None)


def _uv(root: Path, extra: str | None, group: str | None) -> Guess:
    setup = "uv sync --frozen"
    if extra:
        setup += f" --extra {extra}"
    if group and group != "dev":  # uv installs `dev` by default
        setup += f" --group {group}"
    runner = "pytest" if 'name = "pytest"' in _read_text(root, "uv.lock") else "python -m unittest"
    return Guess("uv", setup, f"uv run --no-sync {runner}")


def _poetry(root: Path) -> Guess:
    setup = [
        "python3 -m venv ~/poetry",
        "~/poetry/bin/pip install -q poetry",
        "~/poetry/bin/poetry install -q",
    ]
    runner = "pytest" if "pytest" in _read_text(root, "pyproject.toml") else "python -m unittest"
    return Guess("poetry", " && ".join(setup), f"~/poetry/bin/poetry run {runner}")


def _pip(
    root: Path, requirements: list[Path], is_package: bool, extra: str | None, group: str | None
) -> Guess:
    setup = ["python3 -m venv .venv"]
    to_install = [
        f"-r {shlex.quote(str(path.relative_to(root)))}"
        for path in requirements
        if "doc" not in path.name
    ]
    if is_package:
        to_install.append(f"-e '.[{extra}]'" if extra else "-e .")
    if group:
        setup.append(".venv/bin/pip install -qU pip")  # an old pip has no --group
        to_install.append(f"--group {group}")
    to_install.append("pytest")
    setup.append(f".venv/bin/pip install -q {' '.join(to_install)}")
    return Guess("pip", " && ".join(setup), ".venv/bin/python -m pytest -q")


def _test_group(groups: dict[str, Any]) -> str | None:
    """Returns the name of the group of dependencies that the tests most likely need."""
    return next((name for name in _TEST_GROUPS if name in groups), None)


def _has_python_tests(root: Path) -> bool:
    for _, folders, files in os.walk(root):
        folders[:] = [name for name in folders if not re.fullmatch(_SKIPPED_FOLDERS, name)]
        if any(re.fullmatch(r"(tests?|test_.*|.*_test)\.py", name) for name in files):
            return True
    return False


def _javascript(root: Path) -> Guess | None:
    try:
        package = json.loads(_read_text(root, "package.json"))
        test_script = package.get("scripts", {}).get("test", "")
    except (ValueError, AttributeError):
        return None
    setup = next(
        (command for lock, command in _INSTALL_BY_LOCK_FILE.items() if (root / lock).exists()),
        "npm install --no-package-lock",
    )
    tool = setup.split()[0]
    if not test_script or "no test specified" in test_script:  # the script that `npm init` writes
        return Guess(tool, setup, None)
    return Guess(tool, setup, f"{tool} test")


def _rust(root: Path) -> Guess | None:
    return Guess("cargo", "cargo fetch", "cargo test") if (root / "Cargo.toml").exists() else None


def _go(root: Path) -> Guess | None:
    return Guess("go", "go mod download", "go test ./...") if (root / "go.mod").exists() else None


_DETECTORS: tuple[Callable[[Path], Guess | None], ...] = (_python, _javascript, _rust, _go)


def _read_text(root: Path, name: str) -> str:
    """Returns the file's text, or "" if there is no such file."""
    path = root / name
    return decode_leniently(path.read_bytes()) if path.is_file() else ""


def _read_toml(root: Path, name: str) -> dict[str, Any]:
    """Returns the parsed file, or {} if it is missing or invalid."""
    try:
        return read_toml(_read_text(root, name).encode(), name)
    except BadInput:
        return {}


def _table(document: Any, *keys: str) -> dict[str, Any]:
    """Returns the TOML table at this path of keys, or {} if there is none."""
    value = document
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, dict) else {}
