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
class Findings:
    """Object ids."""

    secret: set[str] = field(default_factory=set)
    lfs_pointers: set[str] = field(default_factory=set)
    with_markers: set[str] = field(default_factory=set)

    def examine(self, object_id: str, stream: IO[bytes], size: int, token_prefix: bytes) -> None:
        window, opens, closes = b"\n", False, False
        while size > 0 and (chunk := stream.read(min(size, _CHUNK))):
            size -= len(chunk)
            window = window[-64:] + chunk
            opens, closes = opens or b"\n<<<<<<< " in window, closes or b"\n>>>>>>> " in window
            if token_prefix in window:
                self.secret.add(object_id)
        if opens and closes:
            self.with_markers.add(object_id)
        if _LFS_POINTER.fullmatch(window):
            self.lfs_pointers.add(object_id)


async def scan_new_objects(
    git: Git, tip: str, known: Sequence[str], token_prefix: str, private: set[str]
) -> Findings:
    findings = Findings()

    def read_all(process: "subprocess.Popen[bytes]") -> None:
        assert process.stdout is not None
        assert process.stderr is not None
        while header := process.stdout.readline().split():
            findings.examine(
                header[0].decode(), process.stdout, int(header[2]), token_prefix.encode()
            )
            findings.secret |= private & {header[0].decode()}
            process.stdout.read(1)
        if process.wait():
            raise GitError(["cat-file"], process.stderr.read())

    with tempfile.TemporaryFile() as wanted:
        wanted.write(
            await git.run("rev-list", "--objects", "--no-object-names", tip, "--not", *known)
        )
        wanted.seek(0)
        await git.attend(["cat-file", "--batch"], wanted, read_all)
    return findings


async def changed_blobs(git: Git, old: str, new: str) -> dict[str, str]:
    """The new id of each path that differs."""
    fields = split_paths(await git.run("diff-tree", "-r", "-z", "--raw", "--no-renames", old, new))
    return {
        path: details.split()[3] for details, path in zip(fields[::2], fields[1::2], strict=True)
    }


async def added_markers(git: Git, base: str, tip: str, suspects: Collection[str]) -> list[str]:
    """Git has the last word, so a file that holds markers on purpose can say so with `conflict-marker-size`."""
    git, guilty = git.given(GIT_LITERAL_PATHSPECS="1"), []
    for path, blob in (await changed_blobs(git, base, tip)).items() if suspects else ():
        if blob in suspects:
            report = await git.run("diff-tree", "-p", "--check", base, tip, "--", path, ok=(0, 2))
            if os.fsdecode(report).count(": leftover conflict marker") > 1:
                guilty.append(path)
    return guilty
