"""Reads every new object once, looking for what must not be published."""

import os
import re
import subprocess
import tempfile
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import IO

from adapters.git.runner import Git, GitError, split_paths

_CHUNK = 1 << 20
_LFS_POINTER = re.compile(
    rb"\nversion https://git-lfs\S+\r?\noid sha256:[0-9a-f]{64}\s+size \d+\s*"
)


@dataclass
class ScanResult:
    """The ids of the objects that hold a secret, a Git LFS pointer or conflict markers."""

    secret: set[str] = field(default_factory=set)
    lfs_pointers: set[str] = field(default_factory=set)
    with_markers: set[str] = field(default_factory=set)
    sizes: dict[str, int] = field(default_factory=dict)  # of every object, by id
    mentions_a_filter: bool = False  # whether any object could be attributes that name a filter

    def examine(self, object_id: str, stream: IO[bytes], size: int, token_prefix: bytes) -> None:
        """Reads one object's `size` bytes from the stream, and records what they hold."""
        self.sizes[object_id] = size
        window = b"\n"
        has_opening_marker = False
        has_closing_marker = False
        while size > 0 and (chunk := stream.read(min(size, _CHUNK))):
            size -= len(chunk)
            # The overlap catches a match that spans two chunks.
            window = window[-64:] + chunk
            has_opening_marker = has_opening_marker or b"\n<<<<<<< " in window
            has_closing_marker = has_closing_marker or b"\n>>>>>>> " in window
            if b"filter=" in window:
                self.mentions_a_filter = True
            if token_prefix in window:
                self.secret.add(object_id)
        if has_opening_marker and has_closing_marker:
            self.with_markers.add(object_id)
        if _LFS_POINTER.fullmatch(window):
            self.lfs_pointers.add(object_id)


async def scan_new_objects(
    git: Git, tip: str, known: Sequence[str], token_prefix: str, private: set[str]
) -> ScanResult:
    """Examines each object that `tip` has and the `known` commits lack.

    An object is secret if it contains the token's prefix, or if its id is in `private`.
    """
    findings = ScanResult()

    def read_all(process: "subprocess.Popen[bytes]") -> None:
        assert process.stdout is not None
        assert process.stderr is not None
        while header := process.stdout.readline().split():
            object_id = header[0].decode()
            size = int(header[2])
            findings.examine(object_id, process.stdout, size, token_prefix.encode())
            if object_id in private:
                findings.secret.add(object_id)
            process.stdout.read(1)  # the newline after the object
        if process.wait():
            raise GitError(["cat-file"], process.stderr.read())

    with tempfile.TemporaryFile() as wanted:
        new_ids = await git.run("rev-list", "--objects", "--no-object-names", tip, "--not", *known)
        wanted.write(new_ids)
        wanted.seek(0)
        await git.attend(["cat-file", "--batch"], wanted, read_all)
    return findings


async def changed_blobs(git: Git, old: str, new: str) -> dict[str, str]:
    """Returns the new blob id of each path that differs between two commits."""
    fields = split_paths(await git.run("diff-tree", "-r", "-z", "--raw", "--no-renames", old, new))
    return {
        path: details.split()[3] for details, path in zip(fields[::2], fields[1::2], strict=True)
    }


async def added_markers(git: Git, base: str, tip: str, suspects: Collection[str]) -> list[str]:
    """Returns the paths to which conflict markers were added, among the suspect blobs.

    Git makes the final decision, so a file that holds markers on purpose can opt out with the
    attribute `conflict-marker-size`.
    """
    if not suspects:
        return []
    git = git.given(GIT_LITERAL_PATHSPECS="1")
    changed = await changed_blobs(git, base, tip)
    marked = []
    for path, blob in changed.items():
        if blob in suspects:
            report = await git.run("diff-tree", "-p", "--check", base, tip, "--", path, ok=(0, 2))
            if os.fsdecode(report).count(": leftover conflict marker") > 1:
                marked.append(path)
    return marked
