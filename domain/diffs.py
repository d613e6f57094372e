"""A change as reviewers get it: by file, with line numbers, without what was generated, in parts that fit a model."""

import re
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from domain.text import shorten
from domain.values import Value

_GENERATED = (
    *("*.lock", "*-lock.json", "*-lock.yaml", "npm-shrinkwrap.json", "go.sum", "*.min.js", "*.min.css", "*.map"),
    *("*.snap", "*.pb.go", "*_pb2.py", "*_pb2_grpc.py", "*.generated.*", "*.svg"),
)
_VENDORED = {"node_modules", "vendor", "dist", "third_party"}
_MARKED = re.compile(r"@generated\b|\bgenerated\b.{0,80}\bdo not (edit|modify)", re.IGNORECASE)
_HUNK = re.compile(r"@@ -\d+(?:,\d+)? \+(\d+)(?:,(\d+))? @@")
_LONGEST_LINE = 500
MOST_PARTS = 12


class FileDiff(Value):
    path: str
    patch: str  # its hunks; empty if it is binary, or only moved
    is_binary: bool = False
    is_marked_generated: bool = False  # by the base's .gitattributes

    @property
    def ranges(self) -> list[tuple[int, int]]:
        """The first and last of the new file's lines that each hunk shows."""
        hunks = filter(None, map(_HUNK.match, self.patch.split("\n")))
        return [(int(hunk[1]), int(hunk[1]) + int(hunk[2] or 1) - 1) for hunk in hunks]

    @property
    def why_unread(self) -> str | None:
        *folders, name = self.path.lower().split("/")
        top = "\n".join(self.patch.split("\n", 6)[1:6]) if re.match(r"@@ \S+ \+1\b", self.patch) else ""
        by_name = any(fnmatchcase(name, pattern) for pattern in _GENERATED) or _VENDORED.intersection(folders)
        return (
            "binary"
            if self.is_binary
            else "generated"
            if by_name or self.is_marked_generated or _MARKED.search(top)
            else None
        )

    def numbered(self) -> Iterator[str]:
        number = 0
        for line in self.patch.removesuffix("\n").split("\n") if self.patch else ():
            if hunk := _HUNK.match(line):
                number = int(hunk[1])
            is_new = line.startswith((" ", "+"))
            yield f"{number if is_new else '':>5} {shorten(line.rstrip(), _LONGEST_LINE)}"
            number += is_new


def split(files: Sequence[FileDiff], room: int) -> tuple[list[str], dict[str, str]]:
    """The parts, of `room` characters at most, and why each other file was not read."""
    parts, unread = [""], {file.path: why for file in files if (why := file.why_unread)}
    for file in (file for file in files if file.path not in unread):
        heading, lines = f"\n=== {file.path}\n", [f"{line}\n" for line in file.numbered()]
        starts_anew = parts[-1] and len(parts[-1]) + sum(map(len, lines)) > room and len(parts) < MOST_PARTS
        parts += [""] * bool(starts_anew)
        for line in [heading, *lines]:
            if len(parts[-1]) + len(line) > room:
                if len(parts) == MOST_PARTS:
                    unread[file.path] = "too large a change"
                    break
                parts.append(heading * (line is not heading))
            parts[-1] += line
    return [part for part in parts if part], unread
