"""Guesses how a project is set up and checked, from the files at its top."""

import json
import os
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from domain.errors import BadInput
from domain.text import lenient, read_toml

_TEST_GROUPS = ("test", "tests", "testing", "dev")
_NOT_THE_PROJECTS = (
    r"\..*|node_modules|venv|site-packages|vendor|third_party|testdata|target|build|dist"
)


class Guess(NamedTuple):
    tool: str
    setup: str | None
    check: str | None


def guesses(root: Path) -> list[Guess]:
    """One for each language. A Makefile speaks only if none of them has a check."""
    found = [guess for look in _LANGUAGES if (guess := look(root))]
    target = re.search(r"(?m)^(test|check)\s*:", _text(root, "Makefile") or _text(root, "makefile"))
    return (
        [*found, Guess("make", None, f"make {target[1]}")]
        if target and not any(one.check for one in found)
        else found
    )


def _python(root: Path) -> Guess | None:
    requirements = sorted(
        path
        for pattern in ("requirements*.txt", "test*requirements.txt", "requirements/test*.txt")
        for path in root.glob(pattern)
    )
    has_tests = _has_python_tests(root)
    project = _toml(root, "pyproject.toml")
    is_package = bool(project.keys() & {"project", "build-system"}) or (root / "setup.py").exists()
    if not (is_package or requirements or project or has_tests):
        return None
    extra, group = (
        next((name for name in _TEST_GROUPS if name in names), None)
        for names in (
            _table(project, "project", "optional-dependencies"),
            _table(project, "dependency-groups"),
        )
    )
    if (root / "uv.lock").exists():
        options = f" --extra {extra}" * bool(extra) + f" --group {group}" * (
            group not in (None, "dev")
        )
        runner = "pytest" if 'name = "pytest"' in _text(root, "uv.lock") else "python -m unittest"
        return Guess(
            "uv", f"uv sync --frozen{options}", f"uv run --no-sync {runner}" if has_tests else None
        )
    if _table(project, "tool", "poetry"):
        setup = "python3 -m venv ~/poetry && ~/poetry/bin/pip install -q poetry && ~/poetry/bin/poetry install -q"
        runner = "pytest" if "pytest" in _text(root, "pyproject.toml") else "python -m unittest"
        return Guess("poetry", setup, f"~/poetry/bin/poetry run {runner}" if has_tests else None)
    wanted = [
        f"-r {shlex.quote(str(path.relative_to(root)))}"
        for path in requirements
        if "doc" not in path.name
    ]
    wanted += (
        [f"-e '.[{extra}]'" if extra else "-e ."] * is_package
        + [f"--group {group}"] * bool(group)
        + ["pytest"]
    )
    newer_pip = ".venv/bin/pip install -qU pip && " * bool(group)
    setup = f"python3 -m venv .venv && {newer_pip}.venv/bin/pip install -q {' '.join(wanted)}"
    return Guess("pip", setup, ".venv/bin/python -m pytest -q" if has_tests else None)


def _has_python_tests(root: Path) -> bool:
    for _, folders, files in os.walk(root):
        folders[:] = [name for name in folders if not re.fullmatch(_NOT_THE_PROJECTS, name)]
        if any(re.fullmatch(r"(tests?|test_.*|.*_test)\.py", name) for name in files):
            return True
    return False


def _javascript(root: Path) -> Guess | None:
    try:
        script = json.loads(_text(root, "package.json")).get("scripts", {}).get("test", "")
    except (ValueError, AttributeError):
        return None
    installs = {
        "pnpm-lock.yaml": "pnpm install --frozen-lockfile",
        "yarn.lock": "yarn install --frozen-lockfile",
        "package-lock.json": "npm ci",
    }
    setup = next(
        (command for lock, command in installs.items() if (root / lock).exists()),
        "npm install --no-package-lock",
    )
    tool = setup.split()[0]
    return Guess(
        tool, setup, f"{tool} test" if script and "no test specified" not in script else None
    )


def _rust(root: Path) -> Guess | None:
    return Guess("cargo", "cargo fetch", "cargo test") if (root / "Cargo.toml").exists() else None


def _go(root: Path) -> Guess | None:
    return Guess("go", "go mod download", "go test ./...") if (root / "go.mod").exists() else None


_LANGUAGES: tuple[Callable[[Path], Guess | None], ...] = (_python, _javascript, _rust, _go)


def _text(root: Path, name: str) -> str:
    return lenient((root / name).read_bytes()) if (root / name).is_file() else ""


def _table(found: Any, *keys: str) -> dict[str, Any]:
    for key in keys:
        found = found.get(key) if isinstance(found, dict) else None
    return found if isinstance(found, dict) else {}


def _toml(root: Path, name: str) -> dict[str, Any]:
    try:
        return read_toml(_text(root, name).encode(), name)
    except BadInput:
        return {}
