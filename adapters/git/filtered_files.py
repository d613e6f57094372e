"""Finds the new files that `.gitattributes` puts under a filter, such as LFS or git-crypt."""

import re
import tempfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from adapters.git.runner import Git, join_paths, split_paths

_ENCRYPTS = re.compile(
    r"crypt|cipher|secret|vault|sops|seal|strongbox|blackbox|openssl|gpg|pgp|gitenc|(?<![a-z])"
    r"(age|aes|enc|kms)(?![a-z])",
    re.IGNORECASE,
)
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
        """Whether the filter encrypts, which only its name can show."""
        return _ENCRYPTS.search(self.filter) is not None


async def filtered_files(
    git: Git, tip: str, known: Collection[str], sizes: Mapping[str, int], trusted: Collection[str]
) -> set[FilteredFile]:
    """Returns the filtered files that any commit between `known` and `tip` gave new content.

    `sizes` has the new objects. An encrypting filter counts if the tip or any trusted commit asks
    for it, so an agent cannot take it away. For other filters, the tip decides.
    """
    commits = list({tip, *trusted})
    matches = await git.run(
        "grep", "-lz", "-F", "filter=", *commits, "--", ":(glob)**/.gitattributes", ok=(0, 1)
    )
    with_filters = {match.partition(":")[0] for match in split_paths(matches)}
    if not with_filters:
        return set()
    versions = [version for version in await _versions(git, tip, known) if sizes.get(version[2])]
    found = set()
    for commit in with_filters:
        filters = await _filters_at(git, commit, {path for path, _, _ in versions})
        files = (FilteredFile(*one, filters[one[0]]) for one in versions if one[0] in filters)
        found |= {file for file in files if commit == tip or file.must_be_encrypted}
    return found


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
