"""Fills in a fresh clone's submodules, and names those that cannot be fetched."""

import io
import os
import posixpath
from collections.abc import Callable
from pathlib import Path

from dulwich.config import ConfigFile, parse_submodules

from adapters import disk
from adapters.files import read_regular_file, remove
from adapters.git.clone import clone, configure
from adapters.git.history import GITLINK
from adapters.git.mirror import Mirror
from adapters.git.origin import Origin
from adapters.git.runner import Git, GitError, split_paths
from domain.errors import BadInput, ForgeRefusal

_MAX_DEPTH = 5


async def populate(
    folder: Path,
    gitmodules: bytes,
    parent: Origin,
    mirror_of: Callable[[str], Mirror],
    depth: int = 0,
) -> list[str]:
    """Clones the submodules of a clone, recursively, and returns the paths that stay empty.

    The URLs come from `gitmodules`, which must not be content that an agent wrote.
    """
    declared = _declared(gitmodules)
    commits = await gitlinks(Git.sealed(folder))
    missing = []
    for path, commit in commits.items():
        name, url = declared.get(path, ("", ""))
        origin = None
        if url and depth < _MAX_DEPTH:
            candidates = _candidate_origins(parent, path, url)
            origin = await _clone_from_first(candidates, mirror_of, folder / path, commit)
        if origin is None:
            missing.append(path)
            continue
        configure(folder, {("submodule", name): {"url": url, "active": "true"}})
        nested = read_regular_file(folder / path / ".gitmodules")
        missing_inside = await populate(folder / path, nested, origin, mirror_of, depth + 1)
        missing += [f"{path}/{inner}" for inner in missing_inside]
    return missing


async def _clone_from_first(
    origins: list[Origin], mirror_of: Callable[[str], Mirror], folder: Path, commit: str
) -> Origin | None:
    """Clones the commit from the first origin that has it, and returns that origin."""
    for origin in origins:
        mirror = mirror_of(origin.url)
        try:
            await mirror.update(origin, await origin.list(), [commit])
            await clone(mirror, folder, commit)
        except (GitError, BadInput, ForgeRefusal) as error:
            remove(folder / ".git")
            disk.raise_if_full(error)
        else:
            return origin
    return None


async def gitlinks(git: Git) -> dict[str, str]:
    """Returns the commit of each submodule in the index, by path."""
    output = await git.run("ls-files", "--stage", "-z")
    entries = (entry.split("\t", 1) for entry in split_paths(output))
    return {path: details.split()[1] for details, path in entries if details.startswith(GITLINK)}


def declared_paths(folder: Path) -> set[str]:
    """Returns the submodule paths that the folder's .gitmodules declares."""
    return set(_declared(read_regular_file(folder / ".gitmodules")))


def _declared(gitmodules: bytes) -> dict[str, tuple[str, str]]:
    """Returns each submodule's name and URL, by path. A malformed file declares none."""
    try:
        config = ConfigFile.from_file(io.BytesIO(gitmodules), max_include_depth=0)
        entries = list(parse_submodules(config))
    except ValueError:
        return {}
    return {os.fsdecode(path): (os.fsdecode(name), os.fsdecode(url)) for path, url, name in entries}


def _candidate_origins(parent: Origin, path: str, url: str) -> list[Origin]:
    """Returns the repos that a submodule may be cloned from, in the order to try them.

    A local checkout's own copy comes first. A remote repo may not point at this machine's files.
    An App's token comes before the user's credentials, which serve where it is not installed.
    """
    if url.startswith(("./", "../")):
        url = _resolve_relative(parent.url, url)
    if token := parent.token_for(url):
        return [Origin(url, token), Origin(url)]
    if parent.path is None:
        return [Origin(url)] if Origin(url).path is None else []
    return [Origin(str(parent.path / path)), Origin(url)]


def _resolve_relative(parent_url: str, relative: str) -> str:
    """Resolves a submodule's `../name` against a URL, a `host:path` or a plain path."""
    if "://" in parent_url:
        start, separator, rest = parent_url.partition("://")
    else:
        start, separator, rest = parent_url.rpartition(":")
    return start + separator + posixpath.normpath(f"{rest}/{relative}")
