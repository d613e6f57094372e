"""Makes a working clone of the mirror.

The clone shares no file with the mirror, so nothing that is done in the clone can reach the mirror.
"""

import contextlib
import io
import os
import shutil
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from dulwich.config import ConfigFile

from adapters.concurrency import in_thread
from adapters.files import clear_path
from adapters.git.clone_objects import copy_reachable
from adapters.git.mirror import Mirror
from adapters.git.runner import Git
from domain.generated_files import BY_PRODUCTS, as_pattern

Settings = Mapping[tuple[str, ...], Mapping[str, str]]

# The config that `git init` wrote, by file system and object format.
_initial_configs: dict[tuple[int, str], bytes] = {}


async def clone(
    mirror: Mirror,
    folder: Path,
    commit: str,
    branch: str | None = None,
    others: Mapping[str, str] | None = None,
    base: str | None = None,
    default: str | None = None,
    local: Collection[str] | None = None,
) -> None:
    """Clones the mirror into a folder and checks out the commit, on `branch` if one is named.

    `others` has the commits, by branch name, that the clone sees as its origin's branches.
    `default` is the one that `origin/HEAD` names. Those in `local` become local branches too,
    and by default all but the kept work do.
    `base` is a commit that many clones have in common, and by default the commit itself.
    """
    folder.mkdir(parents=True, exist_ok=True)
    await _init(folder, "sha256" if len(commit) == 64 else "sha1")
    tags = await mirror.refs("refs/tags")
    refs = {f"refs/tags/{name}": value for name, value in tags.items()}
    for name, value in (others or {}).items():
        refs[f"refs/remotes/origin/{name}"] = value
        is_local = not name.startswith("kept/") if local is None else name in local
        if is_local:
            refs[f"refs/heads/{name}"] = value
    if branch:
        refs[f"refs/heads/{branch}"] = commit
    origin_head = f"ref: refs/remotes/origin/{default}" if default else base
    head = f"ref: refs/heads/{branch}" if branch else commit
    common = {base or commit, *tags.values()}
    await copy_reachable(mirror, folder / ".git" / "objects", common, {commit, *refs.values()})
    await in_thread(_write_refs, mirror.path, folder / ".git", refs, head)
    if origin_head:
        clear_path(folder, ".git/refs/remotes/origin/HEAD").write_bytes(
            os.fsencode(f"{origin_head}\n")
        )
    await Git.sealed(folder).run("read-tree", "--reset", "-u", "HEAD")


def configure(folder: Path, settings: Settings) -> None:
    """Appends settings to a clone's git config."""
    with (folder / ".git" / "config").open("ab") as file:
        file.write(render(settings))


def exclude(folder: Path, paths: Iterable[str]) -> None:
    """Makes a clone ignore the usual by-products of a build, and these paths."""
    patterns = [as_pattern(path) for path in paths if "\n" not in path]
    text = "\n".join([*BY_PRODUCTS, *patterns]) + "\n"
    clear_path(folder, ".git/info/exclude").write_bytes(os.fsencode(text))


def render(settings: Settings) -> bytes:
    """Returns the settings in the format of a git config file."""
    config = ConfigFile()
    for section, values in settings.items():
        for name, value in values.items():
            config.set(tuple(map(os.fsencode, section)), name.encode(), os.fsencode(value))
    text = io.BytesIO()
    config.write_to_file(text)
    return text.getvalue()


async def _init(folder: Path, object_format: str) -> None:
    """Creates an empty `.git` folder.

    `git init` probes what the file system can do, such as links and letter case. It runs once for
    each file system, and later clones reuse its config.
    """
    git_folder = folder / ".git"
    kind = (folder.stat().st_dev, object_format)
    if kind not in _initial_configs:
        await Git.sealed(folder).run(
            "init", "--quiet", "--template=", f"--object-format={object_format}"
        )
        _initial_configs[kind] = (git_folder / "config").read_bytes()
    for name in (
        "",
        "hooks",
        "info",
        "objects",
        "objects/info",
        "objects/pack",
        "refs",
        "refs/heads",
        "refs/tags",
    ):
        (git_folder / name).mkdir(exist_ok=True)
    (git_folder / "config").write_bytes(_initial_configs[kind])


def _write_refs(mirror: Path, git_folder: Path, refs: Mapping[str, str], head: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        shutil.copyfile(mirror / "shallow", git_folder / "shallow")
    packed_refs = "".join(f"{commit} {name}\n" for name, commit in refs.items())
    (git_folder / "packed-refs").write_bytes(os.fsencode(packed_refs))
    (git_folder / "HEAD").write_bytes(os.fsencode(f"{head}\n"))
