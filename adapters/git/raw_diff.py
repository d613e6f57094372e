"""Parses the output of `git diff-tree -z --raw`, with or without `--numstat`."""

from collections.abc import Iterator
from typing import NamedTuple

from domain.code_review.diffs import Entry


class FileRecord(NamedTuple):
    """How one file differs between two trees."""

    status: str  # git's letter, such as A, D, M, R or T
    old: Entry
    new: Entry
    old_path: bytes  # the same as `path`, unless the file was renamed
    path: bytes
    header: bytes  # the modes, ids and status as git printed them


class LineCounts(NamedTuple):
    """How many lines of one file were added and removed."""

    insertions: int
    deletions: int
    is_binary: bool = False


def parse(output: bytes) -> tuple[list[FileRecord], list[LineCounts]]:
    """Returns the `--raw` records and the `--numstat` records, which are in the same order."""
    fields = (field for field in output.split(b"\0") if field)
    records = []
    counts = []
    for field in fields:
        if field.startswith(b":"):
            records.append(_read_record(field[1:], fields))
        else:
            counts.append(_read_counts(field, fields))
    return records, counts


def _read_record(header: bytes, fields: Iterator[bytes]) -> FileRecord:
    """Reads a header, and takes the one or two paths that follow it from `fields`."""
    old_mode, new_mode, old_blob, new_blob, status = header.decode().split()
    old_path = next(fields)
    path = next(fields) if status.startswith("R") else old_path
    old = Entry(old_mode, old_blob)
    new = Entry(new_mode, new_blob)
    return FileRecord(status[0], old, new, old_path, path, header)


def _read_counts(field: bytes, fields: Iterator[bytes]) -> LineCounts:
    insertions, deletions, path = field.split(b"\t", 2)
    if not path:  # a rename, whose two paths follow in fields of their own
        next(fields)
        next(fields)
    if insertions == b"-":
        return LineCounts(0, 0, is_binary=True)
    return LineCounts(int(insertions), int(deletions))
