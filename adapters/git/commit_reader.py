"""Reads a commit's files and changes straight from a mirror.

There is no checkout, so nothing in the commit can run, and no link can lead outside the commit.
"""

import os
import posixpath
import re
import subprocess
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import PurePosixPath

from adapters.computation import compute
from adapters.git import raw_diff
from adapters.git.runner import Git, GitError, join_paths, split_paths
from domain.code_review.diffs import FileDiff
from domain.code_review.reviewers import ListFiles, ReadFile, ReviewerToolCall
from domain.errors import BadInput
from domain.text import decode_leniently, plain, shorten, storable

_LARGEST_FILE = 2 << 20
_LARGEST_OUTPUT = 32 << 20
_LARGEST_SEARCH_OUTPUT = 1 << 18
_LONGEST_LINE = 500
_BLOB_HEADER = re.compile(rb"(?P<id>[0-9a-f]+) blob (?P<size>\d+)\n")
_BINARY = re.compile(r"^Binary files ", re.MULTILINE)


@dataclass(frozen=True)
class CommitReader:
    """A read-only view of one commit."""

    git: Git
    commit: str

    async def file(self, path: str) -> str | None:
        """Returns a file's text, or None if there is no such file or it is too large.

        A link is followed only to another file of the commit.
        """
        if not path.isprintable():
            return None
        name = f"{self.commit}:{posixpath.normpath(path.lstrip('/'))}\n".encode()
        output = await self.git.run(
            "cat-file", "--batch-check", "--follow-symlinks", stdin=name, ok=(0, 128)
        )
        found = _BLOB_HEADER.fullmatch(output)  # of a missing file, git repeats the name instead
        if not found or int(found["size"]) > _LARGEST_FILE:
            return None
        content = await self.git.run("cat-file", "blob", found["id"].decode())
        return storable(decode_leniently(content))

    async def paths(self) -> list[str]:
        """Returns the path of every file in the commit, made printable."""
        output = await self.git.run("ls-tree", "-rz", "--name-only", self.commit)
        return [plain(path) for path in split_paths(output)]

    async def answer(self, asked: ReviewerToolCall) -> str:
        """Answers a model's tool call: reads a file, lists a folder or searches."""
        if isinstance(asked, ReadFile):
            return await self._numbered_lines(asked)
        folder = "/".join(PurePosixPath("/", asked.folder).parts[1:])
        if isinstance(asked, ListFiles):
            return await self._list_folder(folder)
        return await self._search(asked.pattern, folder)

    async def changes_since(self, base: str) -> list[FileDiff]:
        """Returns the diff of each file that differs from the base.

        Paths are as git has them, and so are not always printable.
        """
        listing = ("diff-tree", "-r", "-M", "--raw", "-z")
        patches = ("-p", "--no-ext-diff", "--no-textconv")
        output = await self._run_truncated(
            *listing, *patches, base, self.commit, limit=_LARGEST_OUTPUT
        )
        if len(output) == _LARGEST_OUTPUT and b"\0\0" not in output:
            # Even the list of files was cut short, and no changed file may go unnamed.
            output = await self.git.run(*listing, base, self.commit)
        return await compute(len(output), _parse_diff, output)

    async def generated(self, paths: Iterable[str]) -> set[str]:
        """Returns those of the paths that this commit's .gitattributes mark as generated."""
        with tempfile.TemporaryDirectory() as scratch:
            git = self.git.given(GIT_INDEX_FILE=f"{scratch}/index", GIT_WORK_TREE=scratch)
            await git.run("read-tree", self.commit)
            output = await git.run(
                "check-attr",
                "--cached",
                "-z",
                "--stdin",
                "linguist-generated",
                stdin=join_paths([*paths]),
            )
        fields = output.split(b"\0")  # three for each file: its path, the attribute and the value
        return {
            os.fsdecode(path)
            for path, value in zip(fields[::3], fields[2::3], strict=False)
            if value in (b"set", b"true")
        }

    async def _numbered_lines(self, request: ReadFile) -> str:
        text = await self.file(request.path)
        if text is None:
            raise BadInput(
                f"`{request.path}` is no file of this commit, or is over 2 MiB. "
                "`list_files` shows them."
            )
        lines = text.removesuffix("\n").split("\n")
        start = max(request.offset, 1) - 1
        end = start + max(request.limit, 1)
        shown = [
            f"{number}\t{shorten(line.rstrip(), _LONGEST_LINE)}"
            for number, line in enumerate(lines[start:end], start + 1)
        ]
        if len(shown) < len(lines):
            shown.append(f"(The file has {len(lines)} lines.)")
        return "\n".join(shown)

    async def _list_folder(self, folder: str) -> str:
        paths = await self.paths()
        if folder:
            paths = [path for path in paths if f"{path}/".startswith(f"{folder}/")]
        return "\n".join(paths)

    async def _search(self, pattern: str, folder: str) -> str:
        arguments = ["grep", "-InE", "-e", pattern, self.commit, "--"]
        if folder:
            arguments.append(f":(literal){folder}")
        try:
            output = await self._run_truncated(*arguments, limit=_LARGEST_SEARCH_OUTPUT)
        except GitError as error:
            raise BadInput(error.said) from None
        lines = output.decode(errors="replace").split("\n")
        # Git starts each line with the commit's id and a colon.
        matches = (plain(line).partition(":")[2] for line in lines)
        text = "\n".join(shorten(match, _LONGEST_LINE) for match in matches).strip()
        return text or "No line matches."

    async def _run_truncated(self, *arguments: str, limit: int) -> bytes:
        """Returns at most `limit` bytes of git's output, and kills git if there are more."""

        def read_output(process: "subprocess.Popen[bytes]") -> bytes:
            assert process.stdout
            assert process.stderr
            output = process.stdout.read(limit)
            if len(output) == limit:
                process.kill()
            elif (errors := process.stderr.read()) and process.wait() > 1:
                raise GitError(arguments, errors)
            return output

        return await self.git.attend(arguments, subprocess.DEVNULL, read_output)


def _parse_diff(output: bytes) -> list[FileDiff]:
    """Parses the output of `diff-tree --raw -z -p`: a record for each file, then the patches."""
    listing, _, text = output.partition(b"\0\0")
    patches = re.split(r"(?m)^diff --git .*\n", storable(text.decode(errors="replace")))[1:]
    if len(output) == _LARGEST_OUTPUT:
        # The output was truncated, so the last patch is not whole.
        patches = patches[:-1]
    remaining_patches = iter(patches)
    records, _ = raw_diff.parse(listing)
    files = []
    for record in records:
        if record.status == "T":
            # A change of type has two patches, and the first only removes the old file.
            next(remaining_patches, None)
        patch = next(remaining_patches, None)
        hunks = re.search(r"(?ms)^@@ .*", patch or "")
        diff = FileDiff.model_construct(
            status=record.status,
            path=os.fsdecode(record.path),
            old_path=os.fsdecode(record.old_path),
            old=record.old,
            new=record.new,
            patch=hunks[0] if hunks else "",
            is_cut_off=patch is None,
            is_binary=not hunks and _BINARY.search(patch or "") is not None,
        )
        files.append(diff)
    return files
