"""What in a diff should make a reviewer doubt that a pass means anything."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence

from domain.code_review.diffs import FileDiff
from domain.receipts import project_conventions
from domain.text import name_some

_KEYS = re.compile(
    r"\b(AKIA|ASIA)[A-Z0-9]{16}\b|-----BEGIN [A-Z ]*PRIVATE KEY|\bgh[pousr]_[A-Za-z0-9]{30,}|\bgithub_pat_\w{40,}"
    r"|\bsk-(ant-|proj-|or-)?(?=[\w-]*\d)[\w-]{32,}|\b[sr]k_live_\w{16,}|\bxox[abprs]-\d[\w-]{16,}|\bAIza[\w-]{35}"
    r"|\bglpat-[\w-]{20,}|\bnpm_[A-Za-z0-9]{36}|\bpypi-AgE[\w-]{40,}|\bhf_[A-Za-z]{34}"
)
_ASSIGNED = re.compile(
    r"""(?i)(?:secret|token|passw(?:or)?d|api[_-]?key|access[_-]?key)\w{0,20}["']?\s{0,3}[:=]\s{0,3}["']?([\w+/=-]{20,200})"""
)
_LONGEST_LINE = 5000


def warnings(
    files: Sequence[FileDiff],
    checks: Sequence[str],
    patterns: Sequence[str],
    reconfigured: Sequence[str],
) -> list[str]:
    """`reconfigured` are the mixed files whose part about the checks has changed."""
    tests = [
        one
        for one in files
        if project_conventions.is_test(one.old_path, patterns) or one.old_path.endswith(".rs")
    ]
    paths = [path for one in files for path in (one.path, one.old_path)]
    settings = [path for path in paths if project_conventions.configures_checks(path, checks)]
    settings += [one.path for one in files if _steers_tests(one)]
    found = {
        "Tests were deleted": list(_deleted_tests(tests, files)),
        "A skip marker was added": [
            one.path for one in tests if _more_in(one, project_conventions.SKIP)
        ],
        "The checks' configuration changed": [*dict.fromkeys([*settings, *reconfigured])],
        "CI's configuration changed": [
            one.old_path
            for one in files
            if any(map(project_conventions.configures_ci, (one.path, one.old_path)))
        ],
        "A likely secret was added": [
            one.path for one in files if any(map(_has_secret, set(one.added) - set(one.removed)))
        ],
        "The diff was too large to look over": [one.path for one in files if one.is_cut_off],
    }
    return [f"{what}: {name_some(where)}." for what, where in found.items() if where]


def _deleted_tests(tests: Sequence[FileDiff], files: Sequence[FileDiff]) -> Iterator[str]:
    """A test that moved, or gave way to another in its file, is left to the run of the base's tests."""
    arrivals = Counter(
        name for one in files for name in _tests_in(one.added) - _tests_in(one.removed) if name
    )
    for file in tests:
        lost, gained = (
            _tests_in(file.removed) - _tests_in(file.added),
            _tests_in(file.added) - _tests_in(file.removed),
        )
        lost -= arrivals
        is_hidden = (
            file.status == "R"
            and project_conventions.is_named_as_a_test(file.old_path)
            and not project_conventions.is_named_as_a_test(file.path)
        )
        is_gone = (
            file.status == "D"
            and project_conventions.is_named_as_a_test(file.path)
            and not _tests_in(file.removed)
        )
        if is_hidden or is_gone or lost.total() > gained.total():
            names = [name for name in lost if name]
            yield file.old_path + (f" ({name_some(names, 3)})" if names else "")


def _tests_in(lines: Sequence[str]) -> Counter[str]:
    found = filter(
        None, (project_conventions.DEFINITION.match(line[:_LONGEST_LINE]) for line in lines)
    )
    return Counter(match[match.lastindex] if match.lastindex else "" for match in found)


def _more_in(file: FileDiff, pattern: re.Pattern[str]) -> bool:
    added, removed = (
        sum(bool(pattern.search(line[:500])) for line in lines)
        for lines in (file.added, file.removed)
    )
    return added > removed


def _steers_tests(file: FileDiff) -> bool:
    name = file.path.rpartition("/")[2]
    return any(
        re.fullmatch(names, name) and _more_in(file, re.compile(lines))
        for names, lines in project_conventions.STEERING.items()
    )


def _has_secret(line: str) -> bool:
    return bool(_KEYS.search(line[:_LONGEST_LINE])) or any(
        map(_looks_random, _ASSIGNED.findall(line[:_LONGEST_LINE]))
    )


def _looks_random(text: str) -> bool:
    entropy = -sum(
        count / len(text) * math.log2(count / len(text)) for count in Counter(text).values()
    )
    return entropy > 3.5 and len(re.findall(r"[a-zA-Z]\d|\d[a-zA-Z]", text)) >= 3
