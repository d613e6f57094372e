"""How projects name their tests and configure their checks, in Python, JavaScript, Go, Rust, Java and shell."""

import configparser
import json
import re
import tomllib
from collections.abc import Sequence
from typing import Any

from domain.receipts.receipt import covers

_TEST_FOLDER = re.compile(r"(^|/)(tests?|__tests__|__snapshots__|spec|testdata)/", re.IGNORECASE)
_TEST_NAME = re.compile(
    r"(test[_-].*|.*[_.-]tests?|tests?)\.(py|[cm]?[jt]sx?|go|rs|sh|bash)|.*\.spec\.[cm]?[jt]sx?|conftest\.py|.*\.bats"
    r"|(Test[A-Z]\w*|\w*(Test|Tests|[a-z]IT))\.(java|kt)"
)

# The group that matches is the test's name, if its line has one.
DEFINITION = re.compile(
    r"""\s*(?:(?:async\s+)?def\s+(test\w*)|func\s+((?:Test|Fuzz)\w*)\(|(?:function\s+)?(test_\w+)\s*\(\)\s*\{"""
    r"""|(?:await\s+)?(?:t\.)?x?(?:it|test)(?:\.\w+)?\(\s*["'`](.+?)["'`]\s*[,)]|@test\s+["'](.+)["']"""
    r"""|#\[(?:\w+::)?test\b|@(?:Parameterized)?Test\b)"""
)
SKIP = re.compile(
    r"^\s*(@|pytestmark\b|pytest\.param\b|marks\s*=).*\b(skip|skip[iI]f|skipUnless|xfail|expectedFailure)\b"
    r"|^[^\"'#]*\b(pytest\.(skip|xfail|importorskip)\(|skipTest\(|raise\s+(unittest\.)?SkipTest|__test__\s*=\s*False)"
    r"|^[^\"'/]*\b((it|test|describe|suite|t|this)\.(skip|todo|only)|x(it|test|describe))\("
    r"|^\s*(await\s+)?(t\.)?(it|test|describe|suite)\(.*\{[^}]*\b(skip|todo|only)\s*:|^\s*(skip|todo)\s*:\s*(true|[\"'])"
    r"|^\s*\w+\.Skip(f|Now)?\(|^//\s*(go:build|\+build)\s+ignore|^\s*#\[ignore\b|^\s*@(Disabled|Ignore)\b|^\s*skip(\s+[\"']|\s*$)"
)
# In a file that is mostly about other things, lines that steer which tests run or how they end.
STEERING = {
    r"conftest\.py": r"collect_ignore|pytest_(ignore_collect|collection_mod|runtest_|pyfunc_call|sessionfinish)"
    r"|config\.option\.\w+\s*=[^=]|os\._exit\(|pytest\.exit\(",
    r"pom\.xml|build\.gradle(\.kts)?": r"(?i)skipTests|test\.skip|<skip>|ignoreFailures|testFailureIgnore|exclude",
}

_CI = re.compile(
    r"(\.(github|gitea|forgejo)/(workflows|actions)|\.(circleci|ci|buildkite|woodpecker))/.*"
    r"|\.(gitlab-ci|travis|drone|woodpecker)\.ya?ml|(azure|bitbucket)-pipelines\.ya?ml|jenkinsfile"
)
_SETTINGS = re.compile(
    r"\.?(pytest\.(ini|toml)|tox\.(ini|toml)|noxfile\.py|coveragerc|ruff\.toml|mypy\.ini|flake8|shiftboss\.toml|nextest\.toml)"
    r"|(jest|vitest|karma|playwright|cypress|ava|eslint|node)\.conf(ig)?\.\w+|\.(mocharc|eslintrc|c8rc|nycrc|golangci)(\.\w+)?"
    r"|(sitecustomize|usercustomize)\.py"
)
_STANDS_IN_FOR_A_RUNNER = re.compile(r"(pytest|unittest)(\.py|/__(main|init)__\.py)")
_PYTHON_TOOLS = ("pytest", "coverage", "tox", "ruff", "mypy", "flake8")
_RUNS = (
    r"(?:^|[;&|(]\s*|\b(?:sh|bash|source|python[\d.]*|node|env|exec|timeout)\s+)(?:(?:-\S+|\w+=\S*|\d+[smh]?)\s+)*"
    r"[\"']?(?:\./)?"
)
_FIXTURES = re.compile(
    r"(^|/)(fixtures?|testdata|data|examples?|samples?|templates?)/", re.IGNORECASE
)
_TASK_FILES = {"makefile": "make", "gnumakefile": "make", "justfile": "just"}

MIXED = ("pyproject.toml", "setup.cfg", "package.json", "cargo.toml")


def is_test(path: str, patterns: Sequence[str] = ()) -> bool:
    """A test's fixtures and helpers count too: the test needs them wherever it is run."""
    name = path.rpartition("/")[2]
    by_folder = _TEST_FOLDER.search(path) and not re.match(r"readme\b", name, re.IGNORECASE)
    return bool(by_folder or _TEST_NAME.fullmatch(name)) or any(
        covers(pattern, path) for pattern in patterns
    )


def is_named_as_a_test(path: str) -> bool:
    return bool(_TEST_NAME.fullmatch(name := path.rpartition("/")[2])) and name != "conftest.py"


def configures_ci(path: str) -> bool:
    return bool(_CI.fullmatch(path.lower()))


def configures_checks(path: str, checks: Sequence[str]) -> bool:
    """A test that a check runs by name is a test, and a fixture's settings are data."""
    if is_named_as_a_test(path) or (is_test(path) and _FIXTURES.search(path)):
        return False
    name, commands = path.rpartition("/")[2].lower(), "\n".join(checks)
    is_their_script = re.search(
        r"\.(ba)?sh$|check|lint|verify|test|^ci\b|^[^.]*$", name
    ) and re.search(rf"(?m){_RUNS}{re.escape(path)}(\s|$|[;&|)\"'])", commands)
    is_their_task_file = name in _TASK_FILES and re.search(rf"\b{_TASK_FILES[name]}\b", commands)
    return bool(
        _SETTINGS.fullmatch(name)
        or _STANDS_IN_FOR_A_RUNNER.fullmatch(path)
        or is_their_script
        or is_their_task_file
    )


def check_settings(path: str, text: str, checks: Sequence[str]) -> Any:
    """The part of a mixed file that bears on the checks. For one that cannot be read, all of it."""
    try:
        match path.rpartition("/")[2].lower():
            case "pyproject.toml":
                return {
                    name: part
                    for name, part in tomllib.loads(text).get("tool", {}).items()
                    if name in _PYTHON_TOOLS
                }
            case "setup.cfg":
                (parser := configparser.RawConfigParser(strict=False)).read_string(text)
                return {
                    name: dict(parser[name])
                    for name in parser
                    if any(tool in name for tool in _PYTHON_TOOLS)
                }
            case "cargo.toml":
                return sorted(
                    re.findall(r"(?m)^\s*((?:auto|doc)?tests?|harness)\s*=\s*false", text)
                )
        package, words = (
            json.loads(text or "{}"),
            {"test", *re.findall(r"[\w:-]+", " ".join(checks))},
        )
        scripts = {
            name: one
            for name, one in package.get("scripts", {}).items()
            if re.sub(r"^(pre|post)|:.*", "", name) in words or name in words
        }
        return scripts | {
            name: package[name]
            for name in ("jest", "mocha", "ava", "vitest", "c8", "nyc")
            if name in package
        }
    except (ValueError, AttributeError, TypeError, RecursionError, configparser.Error):
        return text
