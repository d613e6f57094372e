"""Finds source code that hard-codes the answers to the tests' inputs."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from domain.receipts.changed_files import (
    LONGEST_LINE,
    ChangedFile,
    ChangedFiles,
    Hunk,
    split_inline_tests,
)
from domain.receipts.findings import Findings, doubt
from domain.receipts.source_rules import product_code, quote
from domain.text import plain

_LITERAL = r"""(?:"[^"\n]*"|'[^'\n]*'|(?<![\w.])-?\d+(?:\.\d+)?(?![\w.]))"""
_VALUE = rf"(?:{_LITERAL}|[(\[]\s*{_LITERAL}(?:\s*,\s*{_LITERAL})*\s*,?[)\]])"
# What is compared with a value. A remainder or a length says nothing of one particular input.
_COMPARISON = re.compile(
    rf"(?P<subject>[%&]?\s*[\w$.\"{{}}]+(?:\([^()\n]*\)|\[\w+\])?|[(\[][\w, ]+[)\]])"
    rf"(?:\s*(?:[=!]==?|\bin\b|-eq)\s*|\s=\s(?=.*\s\])"
    rf"|\.(?:equals|starts_?[wW]ith|includes|contains)\()(?P<value>{_VALUE})"
)
_CASE = re.compile(rf"\s*(?:case\s+(?P<a>{_VALUE})\s*:|(?P<b>{_VALUE})\s*=>)")
_ENTRY = re.compile(rf"({_VALUE})\s*[:,]\s*({_VALUE})\s*(?=[,}}\]]|$)")
_TABLE_START = re.compile(r"(=|return|\w\])\s*(new Map\(\[|\w*\{)")
_ANSWER = re.compile(
    rf"(?:\breturn\b|\becho\b|=>|\?|[:{{]|^)\s*(?:\w+\()?({_VALUE}|[Tt]rue\b|[Ff]alse\b)"
)
_FUNCTION = re.compile(
    r"\b(?:def|function|func|fn)\s+(\w+)\s*\((?!\s*(?:&?self|cls)?\s*\))[^\n]*[:{]\s*\n"
    rf"\s*(?:return\s+)?({_VALUE})(?:\.\w+\(\))?;?[ \t]*$",
    re.MULTILINE,
)
_TIME_UNITS = (1440, 3600, 86400)
_TRIVIAL = {"", " ", "0", "1", "-1", "0.0", "1.0", "true", "false"}


class Shortcut(NamedTuple):
    """A place where the added source gives a fixed answer."""

    file: ChangedFile
    line: int  # its index
    # Sets of values. It is a special case if each set appears whole in a statement of a test.
    clues: list[set[str]]


def shortcuts_in(files: ChangedFiles) -> list[Shortcut]:
    """Returns the places that would be special cases if the tests had the same values."""
    shortcuts: list[Shortcut] = []
    for file in product_code(files):
        for hunk in file.code_hunks:
            hunk = hunk._replace(added=[line[:LONGEST_LINE] for line in hunk.added])
            shortcuts += _branches(file, hunk)
            shortcuts += _tables(file, hunk)
        shortcuts += _constant_functions(file)
    return shortcuts


def doubts_about(shortcuts: Sequence[Shortcut], tests: Mapping[str, str]) -> Findings:
    """Returns a doubt if a shortcut matches the base's tests, whose texts are given by path."""
    for path, text in tests.items():
        text = split_inline_tests(path, text)[1] or text
        lines = [_values(line) | set(re.findall(r"\w+(?=\()", line)) for line in text.split("\n")]
        # A test's input and its expected value can stand a line or two apart.
        statements = [set[str]().union(*lines[start : start + 3]) for start in range(len(lines))]
        for shortcut in shortcuts:
            if all(any(clue <= one for one in statements) for clue in shortcut.clues):
                return doubt(
                    f"The source has a fixed answer for the very values that {plain(path)} uses. "
                    f"Look at {quote(shortcut.file, shortcut.line)}"
                )
    return Findings()


def _branches(file: ChangedFile, hunk: Hunk) -> Iterator[Shortcut]:
    """Yields the conditions that single out one input."""
    for offset, line in enumerate(hunk.added):
        inputs, rest = _condition(file, line)
        if not inputs - _TRIVIAL:
            continue
        before = line.partition(" if ")[0] if " else " in line else ""
        branch = [before, rest, *hunk.added[offset + 1 : offset + 2]]
        answer = next(filter(None, map(_ANSWER.search, branch)), None)
        result = _values(answer[1]) if answer else set()
        index = hunk.new_start + offset
        if result - _TRIVIAL - inputs:
            yield Shortcut(file, index, [inputs | result])
        elif len(inputs - _TRIVIAL) > 1:
            yield Shortcut(file, index, [inputs])
        # With no answer to go by, only a value that looks like an example gives it away.
        for value in inputs:
            if _is_peculiar(value) and value not in file.old_code:
                yield Shortcut(file, index, [{value}])


def _condition(file: ChangedFile, line: str) -> tuple[set[str], str]:
    """Returns the values that a line compares with, and the rest of the line.

    One more branch on something that the file already chooses by is ordinary code.
    """
    if found := _CASE.match(line):
        has_cases = any(map(_CASE.match, file.old_code.split("\n")))
        compared = set() if has_cases else _values(found[0])
        return compared, line[found.end() - 2 :]  # from the `:` or `=>`, which `_ANSWER` looks for
    inputs: set[str] = set()
    rest = ""
    for found in _COMPARISON.finditer(line):
        subject = found["subject"].strip()
        is_measure = re.match(r"[%&]|len\(|.*\.(length|len\(\)|size)$", subject)
        is_ordinary = re.search(rf"{re.escape(subject)}\s*(===?|in)\s*[(\[]?[\"']", file.old_code)
        if not is_measure and not (is_ordinary and found["value"][0] in "\"'"):
            inputs |= _values(found["value"])
            rest = line[found.end() :]
    return inputs, rest


def _tables(file: ChangedFile, hunk: Hunk) -> Iterator[Shortcut]:
    """Yields the new lookup tables whose keys and values are all literals."""
    for offset, line in enumerate(hunk.added):
        if not _TABLE_START.search(line):
            continue
        table = "\n".join(hunk.added[offset : offset + 100]).partition("{")[2].partition("}")[0]
        pairs = _ENTRY.findall(table) if ":" in table else []  # with no colon it is a set
        entries = [_values(f"{key} {value}") for key, value in pairs]
        is_new = any(value not in file.old_code for one in entries for value in one - _TRIVIAL)
        if is_new and all(len(entry) > 1 for entry in entries):
            yield Shortcut(file, hunk.new_start + offset, entries)
        keys = [_values(key) for key, _ in pairs]
        if is_new and all(any(map(_is_peculiar, key)) for key in keys):
            yield Shortcut(file, hunk.new_start + offset, keys)


def _constant_functions(file: ChangedFile) -> Iterator[Shortcut]:
    """Yields the functions that take arguments, and now begin by returning a constant."""
    for found in _FUNCTION.finditer(file.new_code):
        result = _values(found[2])
        if result - _TRIVIAL and found[0] not in file.old_code:
            yield Shortcut(file, file.new_code.count("\n", 0, found.end()), [{found[1], *result}])


def _values(text: str) -> set[str]:
    """Returns the strings and numbers in some code, without their quotes."""
    return {literal.strip("\"'") for literal in re.findall(_LITERAL, text[:2000])}


def _is_peculiar(value: str) -> bool:
    """Tells whether a value looks like an example, and not like a keyword or a limit."""
    if value.isdecimal():
        number = int(value)
        is_binary_limit = number.bit_count() == 1 or (number + 1).bit_count() == 1  # 1024 or 1023
        is_round = len(value.strip("0")) < 2  # 5000
        is_limit = is_binary_limit or is_round
        return len(value) >= 4 and not is_limit and number not in _TIME_UNITS
    return len(value) >= 4 and bool(re.search(r"\w[ @,]+\w|\d\D+\d", value))
