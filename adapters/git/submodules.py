"""Fills in a fresh clone's submodules, and names the content that stays missing."""

import io
import os
import posixpath
from collections.abc import Callable
from pathlib import Path

from dulwich.config import ConfigFile, parse_submodules

from adapters.files import read_plain, remove
from adapters.git.clone import clone, configure
from adapters.git.history import GITLINK
from adapters.git.mirror import Mirror
from adapters.git.origin import Origin
from adapters.git.runner import Git, GitError, split_paths
from domain.errors import BadInput

_DEEPEST = 5


async def populate(
    folder: Path,
    gitmodules: bytes,
    parent: Origin,
    mirror_of: Callable[[str], Mirror],
    depth: int = 0,
) -> list[str]:
    """Returns the paths left empty. The URLs come from `gitmodules`, which must not be an agent's."""
    declared, missing = _declared(gitmodules), []
    for path, commit in (await gitlinks(Git.sealed(folder))).items():
        name, url = declared.get(path, ("", ""))
        for origin in _sources(parent, path, url) if url and depth < _DEEPEST else ():
            mirror = mirror_of(origin.url)
            try:
                await mirror.update(origin, await origin.list(), [commit])
                await clone(mirror, folder / path, commit)
            except (GitError, BadInput):
                remove(folder / path / ".git")
                continue
            configure(folder, {("submodule", name): {"url": url, "active": "true"}})
            nested = read_plain(folder / path / ".gitmodules")
            missing += [
                f"{path}/{inner}"
                for inner in await populate(folder / path, nested, origin, mirror_of, depth + 1)
            ]
            break
        else:
            missing.append(path)
    return missing


async def gitlinks(git: Git) -> dict[str, str]:
    entries = (
        entry.split("\t", 1) for entry in split_paths(await git.run("ls-files", "--stage", "-z"))
    )
    return {path: details.split()[1] for details, path in entries if details.startswith(GITLINK)}


async def lfs_files(folder: Path) -> list[str]:
    """Of a fresh clone, whose index spells out each path."""
    if b".gitattributes" not in read_plain(folder / ".git" / "index"):
        return []
    return split_paths(await Git.sealed(folder).run("ls-files", "-z", ":(attr:filter=lfs)"))


def declared_paths(folder: Path) -> set[str]:
    return set(_declared(read_plain(folder / ".gitmodules")))


def _declared(gitmodules: bytes) -> dict[str, tuple[str, str]]:
    try:
        entries = list(
            parse_submodules(ConfigFile.from_file(io.BytesIO(gitmodules), max_include_depth=0))
        )
    except ValueError:
        return {}
    return {os.fsdecode(path): (os.fsdecode(name), os.fsdecode(url)) for path, url, name in entries}


def _sources(parent: Origin, path: str, url: str) -> list[Origin]:
    """A local checkout's own copy comes first. A remote repo may not point at this machine's files."""
    if url.startswith(("./", "../")):
        scheme, colon, rest = (
            parent.url.partition("://") if "://" in parent.url else parent.url.rpartition(":")
        )
        url = scheme + colon + posixpath.normpath(f"{rest}/{url}")
    if parent.path is None:
        return [Origin(url)] if Origin(url).path is None else []
    return [Origin(str(parent.path / path)), Origin(url)]
