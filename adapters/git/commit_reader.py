"""Reads a commit and a change straight from a mirror. With no checkout, nothing in them can run or lead out."""

import os
import posixpath
import re
import subprocess
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import PurePosixPath

from adapters.git.runner import Git, GitError, join_paths, split_paths
from domain.code_review.diffs import Entry, FileDiff
from domain.code_review.reviewers import ListFiles, ReadFile, Reading
from domain.errors import BadInput
from domain.text import lenient, plain, shorten, storable

_LARGEST_FILE, _LARGEST_OUTPUT = 2 << 20, 32 << 20
_LONGEST_LINE = 500
_BINARY = re.compile(r"^Binary files ", re.MULTILINE)


@dataclass(frozen=True)
class CommitReader:
    git: Git
    commit: str

    async def file(self, path: str) -> str | None:
        """Follows a link only to another file of the commit."""
        if not path.isprintable():
            return None
        name = f"{self.commit}:{posixpath.normpath(path.lstrip('/'))}\n".encode()
        kind = (
            await self.git.run(
                "cat-file", "--batch-check", "--follow-symlinks", stdin=name, ok=(0, 128)
            )
        ).split()
        if kind[1:2] != [b"blob"] or int(kind[2]) > _LARGEST_FILE:
            return None
        return storable(lenient(await self.git.run("cat-file", "blob", kind[0].decode())))

    async def paths(self) -> list[str]:
        return [
            plain(path)
            for path in split_paths(
                await self.git.run("ls-tree", "-rz", "--name-only", self.commit)
            )
        ]

    async def answer(self, asked: Reading) -> str:
        if isinstance(asked, ReadFile):
            if (text := await self.file(asked.path)) is None:
                raise BadInput(
                    f"`{asked.path}` is no file of this commit, or is over 2 MiB. `list_files` shows them."
                )
            first, lines = max(asked.offset, 1), text.removesuffix("\n").split("\n")
            shown = list(enumerate(lines, 1))[first - 1 : first - 1 + max(asked.limit, 1)]
            more = [f"(The file has {len(lines)} lines.)"] * (len(shown) < len(lines))
            return "\n".join(
                [
                    *(
                        f"{number}\t{shorten(line.rstrip(), _LONGEST_LINE)}"
                        for number, line in shown
                    ),
                    *more,
                ]
            )
        folder = "/".join(PurePosixPath("/", asked.folder).parts[1:])
        if isinstance(asked, ListFiles):
            return "\n".join(
                path
                for path in await self.paths()
                if f"{path}/".startswith(f"{folder}/") or not folder
            )
        try:
            found = await self._head(
                "grep",
                "-InE",
                "-e",
                asked.pattern,
                self.commit,
                "--",
                *[f":(literal){folder}"] * bool(folder),
                most=1 << 18,
            )
        except GitError as error:
            raise BadInput(error.said) from None
        matches = (
            plain(line).partition(":")[2] for line in found.decode(errors="replace").split("\n")
        )
        return (
            "\n".join(shorten(line, _LONGEST_LINE) for line in matches).strip()
            or "No line matches."
        )

    async def changes_since(self, base: str) -> list[FileDiff]:
        """Paths are as git has them, and so not always printable."""
        options = ("-r", "-M", "--raw", "-z", "-p", "--no-ext-diff", "--no-textconv")
        output = await self._head("diff-tree", *options, base, self.commit, most=_LARGEST_OUTPUT)
        listed, _, text = output.partition(b"\0\0")
        patches = re.split(r"(?m)^diff --git .*\n", storable(text.decode(errors="replace")))[1:]
        fields, whole = (
            iter(split_paths(listed)),
            iter(patches[: -1 if len(output) == _LARGEST_OUTPUT else None]),
        )
        files = []
        for record in fields:
            old_mode, new_mode, old_blob, new_blob, status = record[1:].split()
            paths = [next(fields) for _ in range(1 + status.startswith("R"))]
            patch = [next(whole, None) for _ in range(1 + (status == "T"))][
                -1
            ]  # a change of type is two patches
            hunks = re.search(r"(?ms)^@@ .*", patch or "")
            files.append(
                FileDiff.model_construct(
                    status=status[0],
                    path=paths[-1],
                    old_path=paths[0],
                    old=Entry(old_mode, old_blob),
                    new=Entry(new_mode, new_blob),
                    patch=hunks[0] if hunks else "",
                    is_cut_off=patch is None,
                    is_binary=not hunks and _BINARY.search(patch or "") is not None,
                )
            )
        return files

    async def generated(self, paths: Iterable[str]) -> set[str]:
        """Those that this commit's .gitattributes mark so."""
        with tempfile.TemporaryDirectory() as scratch:
            git = self.git.given(GIT_INDEX_FILE=f"{scratch}/index", GIT_WORK_TREE=scratch)
            await git.run("read-tree", self.commit)
            said = await git.run(
                "check-attr",
                "--cached",
                "-z",
                "--stdin",
                "linguist-generated",
                stdin=join_paths([*paths]),
            )
        fields = said.split(b"\0")
        return {
            os.fsdecode(path)
            for path, value in zip(fields[::3], fields[2::3], strict=False)
            if value in (b"set", b"true")
        }

    async def _head(self, *arguments: str, most: int) -> bytes:
        def talk(process: "subprocess.Popen[bytes]") -> bytes:
            assert process.stdout
            assert process.stderr
            if len(output := process.stdout.read(most)) == most:
                process.kill()
            elif (said := process.stderr.read()) and process.wait() > 1:
                raise GitError(arguments, said)
            return output

        return await self.git.attend(arguments, subprocess.DEVNULL, talk)
