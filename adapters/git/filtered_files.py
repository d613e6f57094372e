"""Finds the new files that `.gitattributes` puts under a filter, such as LFS or git-crypt."""

import re
import tempfile
from collections.abc import Collection
from dataclasses import dataclass

from adapters.git.publish_filter import ScanResult
from adapters.git.runner import Git, join_paths, split_paths

_ENCRYPTS = re.compile(
    r"crypt|cipher|secret|vault|sops|seal|strongbox|blackbox|openssl|gpg|pgp|gitenc|(?<![a-z])"
    r"(age|aes|enc|kms)(?![a-z])",
    re.IGNORECASE,
)
_ATTRIBUTE_FILES = ":(glob)**/.gitattributes"
_NO_FILTER = ("unspecified", "unset", "set")
_REGULAR_MODES = ("100644", "100755")  # git filters no link and no submodule


@dataclass(frozen=True)
class FilteredFile:
    """One version of a file, and the filter that it should have gone through."""

    path: str
    mode: str
    blob: str
    filter: str

    @property
    def must_be_encrypted(self) -> bool:
        return _encrypts(self.filter)


async def filtered_files(
    git: Git, tip: str, known: Collection[str], found: ScanResult, trusted: Collection[str]
) -> set[FilteredFile]:
    """Returns the files that the commits between `known` and `tip` wrote without their filter.

    `found` is the scan of those commits. An encrypting filter counts if any of them or any trusted
    commit asks for it, so an agent cannot take it away. For other filters, the tip decides.
    """
    commits = {tip, *trusted}
    if found.mentions_a_filter:
        arguments = ("--full-history", tip, "--not", *known, "--", _ATTRIBUTE_FILES)
        commits.update((await git.line("rev-list", *arguments)).split())
    with_filters = await _commits_with_filters(git, commits)
    if not with_filters:
        return set()

    versions = await _versions(git, tip, known)
    files = set()
    for commit in with_filters:
        filters = await _filters_at(git, commit, {path for path, _, _ in versions})
        for path, mode, blob in versions:
            if path in filters and (commit == tip or _encrypts(filters[path])):
                files.add(FilteredFile(path, mode, blob, filters[path]))

    with_new_content = {file for file in files if found.sizes.get(file.blob)}
    moved = {file for file in files if file.must_be_encrypted and file.blob not in found.sizes}
    plain = await _plain_blobs(git, {file.blob for file in moved}, set(trusted) & set(known))
    return with_new_content | {file for file in moved if file.blob in plain}


def _encrypts(filter_name: str) -> bool:
    """Tells whether a filter encrypts, which only its name can show."""
    return _ENCRYPTS.search(filter_name) is not None


async def _commits_with_filters(git: Git, commits: Collection[str]) -> set[str]:
    """Returns those of the commits whose attributes name any filter."""
    arguments = ("-lz", "-F", "filter=", *commits, "--", _ATTRIBUTE_FILES)
    matches = await git.run("grep", *arguments, ok=(0, 1))
    return {match.partition(":")[0] for match in split_paths(matches)}


async def _versions(git: Git, tip: str, known: Collection[str]) -> set[tuple[str, str, str]]:
    """Returns the path, mode and blob of each regular file that the new commits write."""
    commits = await git.run("rev-list", tip, "--not", *known)
    options = ("--stdin", "--root", "--no-commit-id", "--no-renames", "--raw", "-m", "-r", "-z")
    fields = split_paths(await git.run("diff-tree", *options, stdin=commits))
    versions = set()
    for details, path in zip(fields[::2], fields[1::2], strict=True):
        _, mode, _, blob, _ = details.split()
        if mode in _REGULAR_MODES:
            versions.add((path, mode, blob))
    return versions


async def _plain_blobs(git: Git, blobs: Collection[str], commits: Collection[str]) -> set[str]:
    """Returns those of the blobs that the commits have, but never under an encrypting filter."""
    if not blobs:
        return set()
    plain = set()
    encrypted = set()
    for commit in commits:
        blob_at = {}
        for entry in split_paths(await git.run("ls-tree", "-r", "-z", "--long", commit)):
            details, path = entry.split("\t", 1)
            _, _, blob, size = details.split()
            if blob in blobs and size != "0":
                blob_at[path] = blob
        filters = await _filters_at(git, commit, blob_at)
        for path, blob in blob_at.items():
            if _encrypts(filters.get(path, "")):
                encrypted.add(blob)
            else:
                plain.add(blob)
    return plain - encrypted


async def _filters_at(git: Git, commit: str, paths: Collection[str]) -> dict[str, str]:
    """Returns the filter that a commit's attributes give to each of the paths that has one."""
    with tempfile.TemporaryDirectory() as scratch:
        git = git.given(GIT_INDEX_FILE=f"{scratch}/index")
        await git.run("read-tree", commit)
        options = ("--cached", "--stdin", "-z", "filter")
        output = await git.run("check-attr", *options, stdin=join_paths(list(paths)))
    fields = output.decode(errors="surrogateescape").split("\0")[:-1]
    filters = zip(fields[::3], fields[2::3], strict=True)
    return {path: name for path, name in filters if name and name not in _NO_FILTER}
