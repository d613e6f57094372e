"""A change as reviewers get it: by file, with line numbers, without what was generated, in parts that fit a model."""

import json
import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from functools import cached_property
from typing import NamedTuple

from domain.llm.trimming import size_of
from domain.text import shorten
from domain.values import Value

_GENERATED = (
    *(
        "*.lock",
        "*-lock.json",
        "*-lock.yaml",
        "npm-shrinkwrap.json",
        "go.sum",
        "*.min.js",
        "*.min.css",
        "*.map",
    ),
    *("*.snap", "*.pb.go", "*_pb2.py", "*_pb2_grpc.py", "*.generated.*", "*.svg"),
)
_VENDORED = {"node_modules", "vendor", "dist", "third_party"}
_MARKED = re.compile(r"@generated\b|\bgenerated\b.{0,80}\bdo not (edit|modify)", re.IGNORECASE)
_HUNK = re.compile(r"@@ -\d+(?:,\d+)? \+(\d+)(?:,(\d+))? @@")
_LONGEST_LINE = 500
_TOO_LARGE = "too large a change"
MOST_PARTS = 12


def says_it_is_generated(source: str) -> bool:
    return bool(_MARKED.search("\n".join(source[:2000].split("\n")[:5])))


def _has_generated_name(path: str) -> bool:
    *folders, name = path.lower().split("/")
    is_vendored = bool(_VENDORED.intersection(folders))
    return is_vendored or any(fnmatchcase(name, pattern) for pattern in _GENERATED)


def _on_one_line(path: str) -> str:
    """Quotes a path that has a line break or the like, which could pass for more of the diff."""
    return path if path.isprintable() else json.dumps(path)


class Entry(NamedTuple):
    """What a tree has at a path."""

    mode: str
    blob: str


class FileDiff(Value):
    status: str  # git's letter
    path: str
    old_path: str  # the same, unless it was renamed
    old: Entry
    new: Entry
    patch: str  # its hunks; empty if it is binary, or only moved
    is_cut_off: bool = False
    is_binary: bool = False
    is_marked_generated: bool = False  # in the base, so that no change can hide itself

    @cached_property
    def added(self) -> list[str]:
        return [
            line[1:].removeprefix("\ufeff")
            for line in self.patch.split("\n")
            if line.startswith("+")
        ]

    @cached_property
    def removed(self) -> list[str]:
        return [
            line[1:].removeprefix("\ufeff")
            for line in self.patch.split("\n")
            if line.startswith("-")
        ]

    @property
    def ranges(self) -> list[tuple[int, int]]:
        """The first and last of the new file's lines that each hunk shows."""
        hunks = filter(None, map(_HUNK.match, self.patch.split("\n")))
        return [(int(hunk[1]), int(hunk[1]) + int(hunk[2] or 1) - 1) for hunk in hunks]

    @property
    def why_unread(self) -> str | None:
        if self.is_binary or self.is_cut_off:
            return "binary" if self.is_binary else _TOO_LARGE
        # Both names count, so that a change cannot hide a file by moving it.
        by_name = _has_generated_name(self.path) and _has_generated_name(self.old_path)
        return "generated" if by_name or self.is_marked_generated else None

    @property
    def title(self) -> str:
        """The file's name, and what happened to it that its lines do not show."""
        notes = []
        if self.status in ("A", "D"):
            notes.append("new" if self.status == "A" else "deleted")
        elif self.old.mode != self.new.mode:
            notes.append(f"mode changed from {self.old.mode} to {self.new.mode}")
        if self.status == "R":
            notes.insert(0, f"renamed from {_on_one_line(self.old_path)}")
        if self.old.blob == self.new.blob:
            notes.append("content unchanged")
        name = _on_one_line(self.path)
        return f"{name} ({', '.join(notes)})" if notes else name

    def numbered(self) -> Iterator[str]:
        number = 0
        for line in self.patch.removesuffix("\n").split("\n") if self.patch else ():
            if hunk := _HUNK.match(line):
                number = int(hunk[1])
            is_new = line.startswith((" ", "+"))
            yield f"{number if is_new else '':>5} {shorten(line.rstrip(), _LONGEST_LINE)}"
            number += is_new


def split(files: Sequence[FileDiff], room: int) -> tuple[list[str], dict[str, str]]:
    """The parts, each of `room` at most as a request measures it, and why anything else was not read."""
    parts, used, unread = [""], 0, {file.path: why for file in files if (why := file.why_unread)}
    for file in [file for file in files if file.path not in unread]:
        heading, lines = f"\n=== {file.title}\n", [f"{line}\n" for line in file.numbered()]
        if any(len(line) > _LONGEST_LINE for line in file.added):
            unread[file.path] = "the ends of its long lines"
        if used and used + size_of([heading, *lines]) > room and len(parts) < MOST_PARTS:
            parts, used = [*parts, ""], 0
        for line in [heading, *lines]:
            if used + size_of(line) > room:
                if len(parts) == MOST_PARTS:
                    unread[file.path] = _TOO_LARGE
                    break
                parts, used = [*parts, heading * (line is not heading)], size_of(heading)
            parts[-1], used = parts[-1] + line, used + size_of(line)
    return [part for part in parts if part], unread
