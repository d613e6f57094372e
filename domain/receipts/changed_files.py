"""The files that a change touches, each with its part in the checks and both of its texts."""

import re
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

from domain.code_review.diffs import FileDiff
from domain.patches import hunk_header
from domain.receipts import project_conventions as conventions

# `test` includes fixtures and expected output. `setting` decides what a check does: a runner's
# configuration, or a script that a check calls. `text` is for people, and for CI services.
Role = Literal["source", "test", "setting", "text"]

LONGEST_LINE = 500
_INLINE_TESTS = re.compile(r"(?m)^#\[cfg\(test\)\]\s*(?:#\[.*\]\s*)*(?:pub\s+)?mod\s+\w+\s*\{")


class Hunk(NamedTuple):
    """A run of changed lines, with no unchanged line among them."""

    old_start: int  # the index in the old file of the first removed line, or where it would be
    new_start: int
    removed: list[str]
    added: list[str]


@dataclass(frozen=True)
class ChangedFile:
    """One file of a change. A text is empty if the file is missing, binary or very large."""

    diff: FileDiff
    role: Role
    old_text: str
    new_text: str

    @property
    def path(self) -> str:
        return self.diff.path

    @cached_property
    def old_code(self) -> str:
        """The old text for patterns to search: no inline tests, and long lines cut short."""
        return _searchable(self.diff.old_path, self.old_text)

    @cached_property
    def new_code(self) -> str:
        return _searchable(self.path, self.new_text)

    @cached_property
    def hunks(self) -> list[Hunk]:
        return list(_hunks_in(self.diff.patch))

    @cached_property
    def code_hunks(self) -> list[Hunk]:
        """The hunks that lie before any tests which the file keeps at its end."""
        old_lines = split_inline_tests(self.path, self.old_text)[0].count("\n")
        code, new_tests = split_inline_tests(self.path, self.new_text)
        if not (new_tests or self.changes_inline_tests):
            return self.hunks
        new_lines = code.count("\n")
        trimmed = (
            hunk._replace(
                removed=hunk.removed[: max(old_lines - hunk.old_start, 0)],
                added=hunk.added[: max(new_lines - hunk.new_start, 0)],
            )
            for hunk in self.hunks
        )
        return [hunk for hunk in trimmed if hunk.removed or hunk.added]

    @cached_property
    def changes_inline_tests(self) -> bool:
        """Whether this is a source file whose own tests have changed."""
        old_tests = split_inline_tests(self.path, self.old_text)[1]
        new_tests = split_inline_tests(self.path, self.new_text)[1]
        return self.role == "source" and self.diff.status != "D" and old_tests != new_tests


@dataclass(frozen=True)
class ChangedFiles:
    """All the files of a change."""

    files: tuple[ChangedFile, ...]

    @property
    def source(self) -> list[ChangedFile]:
        return [file for file in self.files if file.role == "source"]

    @property
    def settings(self) -> list[ChangedFile]:
        return [file for file in self.files if file.role == "setting"]

    @property
    def tests(self) -> list[ChangedFile]:
        """The test files, and the source files whose own tests have changed."""
        return [file for file in self.files if file.role == "test" or file.changes_inline_tests]

    @cached_property
    def paths(self) -> frozenset[str]:
        """Every path that the change touches, both before and after a move."""
        return frozenset(path for file in self.files for path in (file.path, file.diff.old_path))


def sort_files(
    diffs: Sequence[FileDiff],
    texts: Mapping[str, str],
    checks: Sequence[str],
    test_patterns: Sequence[str],
    called_scripts: Set[str],
) -> ChangedFiles:
    """Gives each file its role. `texts` has the content of each blob that could be read."""
    files = []
    for diff in diffs:
        old_text = texts.get(diff.old.blob, "")
        new_text = texts.get(diff.new.blob, "")
        paths = {diff.path, diff.old_path}
        if conventions.is_mixed(diff.path):
            old = conventions.check_settings(diff.path, old_text, checks)
            new = conventions.check_settings(diff.path, new_text, checks)
            is_setting = old != new and not conventions.is_fixture(diff.path)
        else:
            is_setting = bool(paths & called_scripts) or _configures_checks(diff, checks)
        role: Role = "setting" if is_setting else _role_by_name(paths, test_patterns)
        files.append(ChangedFile(diff, role, old_text, new_text))
    return ChangedFiles(tuple(files))


def _configures_checks(diff: FileDiff, checks: Sequence[str]) -> bool:
    if diff.status in ("A", "R") and conventions.shadows_a_tool(diff.path):
        return True
    return any(conventions.configures_checks(path, checks) for path in (diff.path, diff.old_path))


def _role_by_name(paths: Set[str], test_patterns: Sequence[str]) -> Role:
    if any(conventions.is_test(path, test_patterns) for path in paths):
        return "test"
    if any(
        conventions.is_expected_output(path) or conventions.supports_tests(path) for path in paths
    ):
        return "test"
    if all(conventions.is_prose(path) or conventions.configures_ci(path) for path in paths):
        return "text"
    return "source"


def split_inline_tests(path: str, text: str) -> tuple[str, str]:
    """Splits a source file into its code and the module of tests that Rust keeps at its end."""
    found = _INLINE_TESTS.search(text) if path.endswith(".rs") else None
    return (text[: found.start()], text[found.start() :]) if found else (text, "")


def _searchable(path: str, text: str) -> str:
    lines = split_inline_tests(path, text)[0].split("\n")
    return "\n".join(line[:LONGEST_LINE] for line in lines)


def _hunks_in(patch: str) -> Iterator[Hunk]:
    """Yields each run of changed lines in a patch. One of git's hunks can hold several."""
    old_index = new_index = 0
    hunk: Hunk | None = None
    for line in [*patch.split("\n"), ""]:  # the empty line ends the last run
        if line.startswith("\\"):  # "No newline at end of file"
            continue
        if line.startswith(("-", "+")):
            hunk = hunk or Hunk(old_index, new_index, [], [])
            (hunk.removed if line[0] == "-" else hunk.added).append(line[1:])
        elif hunk:
            yield hunk
            hunk = None
        if header := hunk_header(line):
            # An empty range names the line before it, and any other range its first line.
            old_index = header.old_start - (header.old_count > 0)
            new_index = header.new_start - (header.new_count > 0)
        else:
            old_index += not line.startswith("+")
            new_index += not line.startswith("-")
