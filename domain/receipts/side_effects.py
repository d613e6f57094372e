"""Tells which changes could affect how other tests end, and so call for an extra run.

These patterns never cause a doubt. They only save a run, so they match far more than they need to.
"""

import re
from collections.abc import Sequence

from domain.receipts import project_conventions as conventions
from domain.receipts.changed_files import ChangedFile, ChangedFiles, Hunk

_LONGEST_LINE = 2000  # that the patterns search
_IMPORT = re.compile(r"\s*(import|from|use|extern crate)\b|.*\brequire\(")
_SETS_AN_ATTRIBUTE = (
    r"(?<![\w.])(?!(self|this|exports)\.)[\w$]+(\.[\w$]+|\[[^\]]*\]\.?[\w$]*)+\s*=[^=]"
)
_ENDS_THE_PROCESS = r"(?i:exit|\bquit\b|\bkill\b|\babort\b|\bexec|\btrap\b)"
_SOURCE_REACHES_OUT = re.compile(
    rf"{_IMPORT.pattern}|{_SETS_AN_ATTRIBUTE}|{_ENDS_THE_PROCESS}|__\w+__|\b(get|set)attr\b"
    r"|\b(eval|globals|vars|builtins|sys|os|process|global|globalThis|Reflect|Object|syscall"
    r"|runtime|unsafe|macro_rules|std::(process|panic)|alias)\b|func init\(|(?i:assert|expect|test)"
)
_TEST_REACHES_OUT = re.compile(
    rf"^\s{{0,8}}{_SETS_AN_ATTRIBUTE}|{_ENDS_THE_PROCESS}\w*\(|(?<!monkeypatch\.)setattr\("
    r"|sys\.(modules|path)|\.start\(\)|autouse|__file__|__dirname|require\.cache|globalThis"
    r"|TestMain|func init\(|load_tests|setUpModule|pytest_|\.only\b|\bonly\s*:"
)
_DECORATION = re.compile(r"\s*($|@|#|//|/?\*|[)\]}]|class \w*Test|describe\()")


def source_could_reach_the_runner(files: ChangedFiles) -> bool:
    """Tells whether the source might patch the assertions, rewrite outcomes or exit early."""
    for file in files.source:
        if not conventions.is_code(file.path) or file.diff.is_cut_off:
            return True
        added = (line for hunk in file.code_hunks for line in hunk.added)
        if any(len(line) > _LONGEST_LINE or _SOURCE_REACHES_OUT.search(line) for line in added):
            return True
    return False


def tests_keep_to_themselves(files: ChangedFiles) -> bool:
    """Tells whether the changed test files seem to affect no test in any other file."""
    for file in files.tests:
        is_new_data = file.diff.status == "A" and not conventions.is_code(file.path)
        is_collected = conventions.is_named_as_a_test(file.path) or file.path.endswith(".rs")
        if is_new_data:
            continue
        if not is_collected or file.diff.status not in ("A", "M") or not file.new_text:
            return False
        if any(_TEST_REACHES_OUT.search(line[:_LONGEST_LINE]) for line in file.diff.added):
            return False
    return True


def only_adds_tests(files: ChangedFiles) -> bool:
    """Tells whether the change leaves every existing test as it is, and only adds whole ones."""
    edited = [file for file in files.tests if file.diff.status != "A"]
    return tests_keep_to_themselves(files) and all(
        adds_whole_tests(file, hunk) or _only_adds_imports(hunk)
        for file in edited
        for hunk in file.hunks
        if file.role == "test" or hunk not in file.code_hunks
    )


def adds_whole_tests(file: ChangedFile, hunk: Hunk) -> bool:
    """Tells whether a hunk adds tests under new names, between the existing ones."""
    if any(line.strip() for line in hunk.removed):
        return False
    definitions = [found for line in hunk.added if (found := _definition(line))]
    if not definitions:
        return not any(line.strip() for line in hunk.added)
    first = hunk.added.index(definitions[0].string)
    names = [found[found.lastindex] for found in definitions if found.lastindex]
    following = file.new_text.split("\n")[hunk.new_start + len(hunk.added) :]
    return (
        all(_DECORATION.match(line) for line in hunk.added[:first])
        and not any(re.search(rf"\b{re.escape(name)}\b", file.old_text) for name in names)
        and _indent_of(following) <= _indent_of(hunk.added[first:])
    )


def _definition(line: str) -> re.Match[str] | None:
    return conventions.TEST_DEFINITION.match(line) if len(line) < _LONGEST_LINE else None


def _only_adds_imports(hunk: Hunk) -> bool:
    """Tells whether a hunk has only imports, and keeps all that was imported before."""
    lines = [line for line in (*hunk.removed, *hunk.added) if line.strip()]
    old_words = set(re.findall(r"\w+", " ".join(hunk.removed)))
    new_words = set(re.findall(r"\w+", " ".join(hunk.added)))
    is_aliased = "as" in new_words - old_words
    return all(_IMPORT.match(line) for line in lines) and old_words <= new_words and not is_aliased


def _indent_of(lines: Sequence[str]) -> int:
    """Returns the indentation of the first line that is not blank."""
    line = next((line for line in lines if line.strip()), "")
    return len(line) - len(line.lstrip())
