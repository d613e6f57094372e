"""Takes the content of an attempt's new Git LFS files into the mirror."""

import hashlib
import os
import subprocess
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from adapters.concurrency import in_thread
from adapters.files import file_contains
from adapters.git import snapshot
from adapters.git.collect_state import CollectState
from adapters.git.filtered_files import FilteredFile
from adapters.git.lfs import LfsStore, Pointer, pointers_between, read_pointers
from adapters.git.publish_filter import ScanResult
from adapters.git.runner import GitError
from domain.code_review.diffs import Entry
from domain.task import attempt_tokens


@dataclass(frozen=True)
class Conversions:
    """The files that were committed whole, though their attributes ask for LFS."""

    pointers: dict[str, str] = field(default_factory=dict)  # the pointer's blob, by the file's
    files: Collection[FilteredFile] = ()

    def entries(self, blobs: Mapping[str, str]) -> dict[str, Entry | None]:
        """Returns the entries that make pointers of these files, given each path's latest blob."""
        return {
            file.path: Entry(file.mode, self.pointers[file.blob])
            for file in self.files
            if blobs.get(file.path) == file.blob
        }


async def take_lfs_content(
    work: CollectState, found: ScanResult, filtered: Collection[FilteredFile], private: list[Path]
) -> Conversions:
    """Stores the content of the new pointers, and updates `found` with what that content holds.

    Only the pointers whose content cannot be found stay in `found.lfs_pointers`.
    """
    whole = [
        file for file in filtered if file.filter == "lfs" and file.blob not in found.lfs_pointers
    ]
    if found.lfs_pointers:
        pointers = await read_pointers(work.git, found.lfs_pointers)
        await in_thread(_store_and_scan, work, found, pointers, private)
    converted = {blob: await _convert(work, blob) for blob in {file.blob for file in whole}}
    return Conversions(converted, whole)


async def take_kept_lfs_content(work: CollectState) -> None:
    """Stores the content that the kept work points to, so that a later attempt can merge it."""
    known = await work.branch.published_commits()
    for pointer in await pointers_between(work.git, work.kept.values(), known):
        if not work.branch.mirror.lfs.has(pointer):
            await in_thread(_copy_to_mirror, work, pointer)


def _store_and_scan(
    work: CollectState, found: ScanResult, pointers: Mapping[str, Pointer], private: list[Path]
) -> None:
    """Stores each pointer's content, and records its size and any secret in `found`."""
    store = work.branch.mirror.lfs
    token_prefix = attempt_tokens.prefix(work.task.alias).encode()
    private_oids = set(map(_sha256, private))
    for blob, pointer in pointers.items():
        if not (store.has(pointer) or _copy_to_mirror(work, pointer)):
            continue
        found.lfs_pointers.remove(blob)
        found.sizes[blob] += pointer.size
        if pointer.oid in private_oids or file_contains(store.path_of(pointer), token_prefix):
            found.secret.add(blob)


def _copy_to_mirror(work: CollectState, pointer: Pointer) -> bool:
    """Copies a pointer's content to the mirror, and returns whether the true content was found."""
    clones_store = LfsStore(work.git.folder.resolve() / ".git" / "lfs")
    for source in (snapshot.lfs_store_of(work.git), clones_store):
        path = source.path_of(pointer)
        is_linked = source is clones_store and os.path.realpath(path) != str(path)
        if not is_linked and source.has(pointer):
            with path.open("rb") as content:
                if work.branch.mirror.lfs.add(content) == pointer:
                    return True
    return False


async def _convert(work: CollectState, blob: str) -> str:
    """Stores a blob as LFS content, and returns the id of its pointer's blob."""

    def store(process: "subprocess.Popen[bytes]") -> Pointer:
        assert process.stdout is not None
        assert process.stderr is not None
        pointer = work.branch.mirror.lfs.add(process.stdout)
        if process.wait():
            raise GitError(["cat-file"], process.stderr.read())
        return pointer

    pointer = await work.git.attend(["cat-file", "blob", blob], subprocess.DEVNULL, store)
    return await work.git.line("hash-object", "-w", "--stdin", stdin=bytes(pointer))


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
