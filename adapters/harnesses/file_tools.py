"""The built-in agents' file tools: a program that runs in the sandbox, with the call as JSON on standard input."""

import json
import sys
from pathlib import Path

_LONGEST_LINE = 1000


def read(path: str, offset: int = 1, limit: int = 400) -> str:
    room = (
        int(sys.argv[2]) - 100
    )  # bytes; stopping at a whole line keeps the offset to read on from true
    if Path(path).is_dir():
        return "\n".join(
            sorted(entry.name + "/" * entry.is_dir() for entry in Path(path).iterdir())
        )
    first, lines = max(int(offset), 1), list[str]()
    with open(path, encoding="utf-8", errors="replace") as file:
        for number, line in enumerate(file, start=1):
            if "\0" in line:
                raise ValueError(f"{path} is not text.")
            if number < first:
                continue
            text = line.rstrip("\n")
            shown = f"{number}\t{text[:_LONGEST_LINE]}{' (cut)' * (len(text) > _LONGEST_LINE)}"
            room -= len(shown.encode()) + 1
            if number >= first + int(limit) or (room < 0 and lines):
                return "\n".join([*lines, f"(There is more. Read on with offset={number}.)"])
            lines.append(shown)
    return "\n".join(lines) or "(Nothing there.)"


def write(path: str, content: str) -> str:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content.encode())
    return f"Wrote {path}."


def edit(path: str, old: str, new: str) -> str:
    """In bytes, so that a BOM, the line endings and another encoding all stay as they are."""
    content, wanted, given = Path(path).read_bytes(), old.encode(), new.encode()
    if b"\r" not in wanted + given and content.count(b"\r\n") * 2 > content.count(b"\n"):
        wanted, given = wanted.replace(b"\n", b"\r\n"), given.replace(b"\n", b"\r\n")
    if not wanted or content.count(wanted) != 1:
        raise ValueError(
            f"`old` must occur exactly once in {path}, but it occurs {content.count(wanted)} times."
        )
    Path(path).write_bytes(content.replace(wanted, given))
    return f"Edited {path}."


if __name__ == "__main__":
    try:
        print({"read": read, "write": write, "edit": edit}[sys.argv[1]](**json.load(sys.stdin)))  # type: ignore[operator]
    except (OSError, ValueError) as error:
        sys.exit(str(error))
