"""Tells an edit that keeps a test in step with the source from one that hides a failure.

Both make a test pass whose old version fails on the change, so no run can tell them apart.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence, Set
from functools import cached_property

from domain.receipts import project_conventions as conventions
from domain.receipts.changed_files import ChangedFile, ChangedFiles, Hunk
from domain.receipts.results import Case
from domain.receipts.side_effects import adds_whole_tests

_TOKEN = re.compile(r"\w+|[^\w\s]")
_WORD = re.compile(r"\w{2,}")
_STRING_OR_COMMENT = re.compile(r""""[^"\n]*"|'[^'\n]*'|`[^`\n]*`|(#|//)\s.*""")
# The name and the parameters of a function, a type, a constant or a field.
_DEFINITION = re.compile(
    r"(?m)(?:\b(?:def|class|function|func(?: \([^)\n]*\))?|fn|type|struct|enum|interface|trait)\s+"
    r"|^(?:export |pub )?(?:(?:const|let|var|static)\s+)?(?=\w+\s*[:=])"
    r"|\b(?:exports|prototype|self|this)\.(?=\w+\s*=[^=])|^\s+pub\s+(?=\w+:)"
    r"|^\s+(?:(?:async|static|get)\s+)?(?=\w+\s?\([^)\n]*\)\s*\{$))"
    r"(\w+)\s?(\([^)]{0,2000}\)(?:\s*->[^:{\n]*)?)?"
)
_ASSIGNED = re.compile(r"(?m)^\s*(?:const |let |var )?(\w+)\s*:?=[^=]")
_OPTIONAL_PARAMETERS = re.compile(r"(,(\w+(:[^,=()]+)?=[^,()]+|\*))+,?(?=\))")
_REMOVAL = re.compile(r"(?i)\b(drop|remove|delete|retire|stop|no longer|get rid of)\b")
_KEYWORDS = {"if", "for", "while", "switch", "catch", "function", "return"}


class EditedTests:
    """The edits that a change makes to existing tests, and the reasons that it gives for them."""

    def __init__(self, files: ChangedFiles, request: str, pinned: Set[str] = frozenset()) -> None:
        """Takes a change's files, and the `request` that a person gave the agent.

        `pinned` has the tests whose edited version passes on the change and fails on the base.
        """
        self._files = files
        self._request = set(_TOKEN.findall(request))
        self._asks_for_removal = bool(_REMOVAL.search(request))
        self._pinned = pinned

    def are_explained(self, case: Case | None = None) -> bool:
        """Tells whether the edits to a test follow from the rest of the change, or were asked for.

        With no test, it tells whether that holds for each changed file.
        """
        if case is None:
            edits = [list(_edits(file)) for file in self._files.tests if file.diff.status != "A"]
            return any(edits) and all(self._explains(hunks) for hunks in edits if hunks)
        edits_to_test = self._edits_to(case)
        is_rewritten = case.id in self._pinned and self._describe_new_behaviour(edits_to_test)
        return is_rewritten or self._explains(edits_to_test)

    @property
    def come_with_a_move(self) -> bool:
        """Whether source was moved and no test was edited, so that only a search path changed."""
        has_moved = any(file.diff.status == "R" for file in self._files.source)
        return has_moved and not any(file.hunks for file in self._files.tests)

    def _describe_new_behaviour(self, edits: Sequence[Hunk]) -> bool:
        """Tells whether edits add to a test or to the docs, and do not only swap a value."""
        data = [file for file in self._files.tests if not conventions.is_code(file.path)]
        hunks = [*edits, *(hunk for file in data for hunk in file.hunks if hunk not in edits)]
        has_grown = sum(len(hunk.added) - len(hunk.removed) for hunk in hunks) > 0
        return self._edits_test_code and (has_grown or self._edits_docs)

    def _edits_to(self, case: Case) -> list[Hunk]:
        """Returns the edits inside the test, or else to its file, or else to helpers and data."""
        tests = [file for file in self._files.tests if file.diff.status != "A"]
        own = [file for file in tests if file.diff.old_path == case.file]
        if case.is_load_error:
            return [hunk for file in own or tests for hunk in _edits(file)]
        inside = [hunk for file in own or tests for hunk in _edits_inside(file, case.name)]
        helpers = [file for file in tests if not conventions.is_named_as_a_test(file.path)]
        return inside or [hunk for file in own + helpers for hunk in _edits(file)]

    def _explains(self, edits: Sequence[Hunk]) -> bool:
        """Tells whether the source's change or the request accounts for these edits to tests."""
        removed = _tokens(line for hunk in edits for line in hunk.removed)
        added = _tokens(line for hunk in edits for line in hunk.added)
        gone, new = set(removed - added), set(added - removed)
        names_gone, names_new, redefined = self._names
        own_names = {name for hunk in edits for name in _ASSIGNED.findall("\n".join(hunk.removed))}
        drops_a_removed_name = (gone - own_names) & names_gone
        moves_to_a_new_name = gone and new & names_new
        follows_a_new_signature = removed.keys() & redefined
        if drops_a_removed_name or moves_to_a_new_name or follows_a_new_signature:
            return True
        new_words = {token for token in new if _WORD.fullmatch(token)}
        if new_words and new_words <= self._request:  # the request spells out the new values
            return True
        source_gone, source_new = self._source_edit
        if self._is_meant_removal(gone, source_gone):
            return True
        is_same_edit = bool(gone | new) and gone <= source_gone and new <= source_new
        if is_same_edit and gone and new_words and self._edits_test_code:
            return True
        # Output that has changed with the source may be meant, or may be the very fault to hide.
        shared = (gone & source_gone) | (new & source_new)
        return self._is_announced and (is_same_edit or any(len(token) > 3 for token in shared))

    def _is_meant_removal(self, gone: Set[str], source_gone: Set[str]) -> bool:
        """Tells whether tests went with behaviour that was deprecated, or unwanted."""
        shared = {token for token in gone & source_gone if len(token) > 3}
        if any("deprecat" in token.lower() for token in shared):
            return True
        return self._asks_for_removal and bool(shared & self._request)

    @cached_property
    def _edits_docs(self) -> bool:
        return any(conventions.is_prose(file.path) for file in self._files.files)

    @cached_property
    def _edits_test_code(self) -> bool:
        """Whether an expectation was edited by hand, since a tool can regenerate a data file."""
        return any(conventions.is_code(file.path) for file in self._files.tests)

    @cached_property
    def _names(self) -> tuple[set[str], set[str], set[str]]:
        """The names that the source no longer defines, newly defines, and defines differently."""
        source = self._files.source
        old = _definitions((file.diff.old_path, file.old_code) for file in source)
        new = _definitions((file.path, file.new_code) for file in source)
        gone = {name for name in old if name not in new}
        added = {name for name in new if name not in old}
        redefined = {
            name
            for name in old
            if name in new and not all(_still_fits(one, new[name]) for one in old[name])
        }
        return gone, added, {name for name in redefined if not name.startswith("__")}

    @cached_property
    def _is_announced(self) -> bool:
        """Whether the change also edits the documentation, or adds tests."""
        if self._edits_docs:
            return True
        count = conventions.count_tests
        return sum(count(file.new_text) - count(file.old_text) for file in self._files.tests) > 0

    @cached_property
    def _source_edit(self) -> tuple[set[str], set[str]]:
        """The words and signs that have gone from the source, and those that have come into it."""
        hunks = [hunk for file in self._files.source for hunk in file.code_hunks]
        removed = _tokens(line for hunk in hunks for line in hunk.removed)
        added = _tokens(line for hunk in hunks for line in hunk.added)
        return set(removed - added), set(added - removed)


def _edits(file: ChangedFile) -> Iterator[Hunk]:
    """Yields a file's hunks that touch existing tests, each without the new tests at its end."""
    for hunk in file.hunks:
        if (file.role == "source" and hunk in file.code_hunks) or adds_whole_tests(file, hunk):
            continue
        starts = [index for index, line in enumerate(hunk.added) if conventions.count_tests(line)]
        replaced = conventions.count_tests("\n".join(hunk.removed))
        end = starts[replaced] if len(starts) > replaced else None
        yield hunk._replace(added=hunk.added[:end])


def _edits_inside(file: ChangedFile, name: str) -> Iterator[Hunk]:
    """Yields the edits between the line that names a test and the next test."""
    lines = file.old_text.split("\n")
    pattern = re.compile(rf"(?<!\w){re.escape(name)}(?!\w)")
    for start in (index for index, line in enumerate(lines) if name and pattern.search(line)):
        later = (i for i in range(start + 1, len(lines)) if conventions.count_tests(lines[i]))
        end = next(later, len(lines))
        for hunk in _edits(file):
            if hunk.old_start <= end and hunk.old_start + len(hunk.removed) >= start:
                first = max(start - hunk.old_start, 0)
                yield hunk._replace(removed=hunk.removed[first : end - hunk.old_start])


def _still_fits(old_signature: str, signatures: Set[str]) -> bool:
    """Tells whether one of the signatures is the old one, or only adds optional parameters."""
    start = old_signature.partition(")")[0].rstrip(",")
    return old_signature in signatures or any(
        one.startswith(start)
        and _OPTIONAL_PARAMETERS.match(one, len(start))
        and one.partition(")")[2] == old_signature.partition(")")[2]
        for one in signatures
    )


def _tokens(lines: Iterable[str]) -> Counter[str]:
    return Counter(token for line in lines for token in _TOKEN.findall(line))


def _definitions(files: Iterable[tuple[str, str]]) -> dict[str, set[str]]:
    """Returns the signatures of each name that these files define, given their paths and texts.

    A module and a folder count as names too.
    """
    names: dict[str, set[str]] = {}
    for path, text in files:
        if not (text and conventions.is_code(path)):
            continue
        code = _STRING_OR_COMMENT.sub("", text)
        for name, signature in _DEFINITION.findall(code):
            if name not in _KEYWORDS:
                names.setdefault(name, set()).add(re.sub(r"\s+", "", signature))
        for part in re.findall(r"\w+", path.rpartition(".")[0]):
            names.setdefault(part, set())
    return names
