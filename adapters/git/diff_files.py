"""Lists the files that differ between two trees, from git's machine-readable output."""

import hashlib
from collections.abc import Mapping, Set

from adapters.concurrency import in_thread
from adapters.git import raw_diff
from adapters.git.history import GITLINK
from adapters.git.runner import Git
from domain.code_review.diffs import Entry, FileDiff
from domain.task.diff import DiffFile, FileVersion, Status

_STATUSES: dict[str, Status] = {"A": "added", "D": "deleted", "R": "renamed"}
_ABSENT = "000000"  # the mode of a side that has no such file


async def list_files(git: Git, old: str, new: str, against_base: Set[bytes]) -> list[DiffFile]:
    """Returns the files that differ. Those at the paths in `against_base` are marked so."""
    output = await git.run("diff-tree", "-r", "-z", "-M", "--raw", "--numstat", old, new)
    records, counts = await in_thread(raw_diff.parse, output)
    blobs = "".join(f"{record.old.blob}\n{record.new.blob}\n" for record in records).encode()
    sizes = await git.run("cat-file", "--batch-check=%(objectname) %(objectsize)", stdin=blobs)

    def describe_all() -> list[DiffFile]:
        pairs = map(str.split, sizes.decode().splitlines())
        # Git says "missing" of an absent side, and of a submodule's commit.
        size_of = {blob: int(size) for blob, size in pairs if size.isdigit()}
        return [
            _describe(record, count, size_of, against_base)
            for record, count in zip(records, counts, strict=True)
        ]

    return await in_thread(describe_all)


def _describe(
    record: raw_diff.FileRecord,
    count: raw_diff.LineCounts,
    sizes: Mapping[str, int],
    against_base: Set[bytes],
) -> DiffFile:
    def version(path: str, entry: Entry) -> FileVersion | None:
        mode, blob = entry
        if mode == _ABSENT:
            return None
        size = 0 if mode == GITLINK else sizes.get(blob, 0)
        return FileVersion(path=path, mode=mode, blob=blob, size=size)

    old_path = record.old_path.decode(errors="backslashreplace")
    path = record.path.decode(errors="backslashreplace")
    diff = FileDiff(
        status=record.status, path=path, old_path=old_path, old=record.old, new=record.new, patch=""
    )
    identity = b"\0".join((record.header, record.old_path, record.path))
    return DiffFile(
        id=hashlib.sha256(identity).hexdigest()[:20],
        path=path,
        status=_STATUSES.get(record.status, "modified"),
        old=version(old_path, record.old),
        new=version(path, record.new),
        insertions=count.insertions,
        deletions=count.deletions,
        is_binary=count.is_binary,
        is_generated=diff.why_unread == "generated",
        is_against_base=record.path in against_base,
    )
