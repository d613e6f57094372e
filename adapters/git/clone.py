"""Makes a working clone of the mirror. It shares no file with it, so nothing done there can reach the mirror."""

import contextlib
import io
import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from dulwich.config import ConfigFile

from adapters.concurrency import in_thread
from adapters.git.mirror import Mirror
from adapters.git.runner import Git

Settings = Mapping[tuple[str, ...], Mapping[str, str]]

_first_configs: dict[tuple[int, str], bytes] = {}  # by file system and object format


async def clone(
    mirror: Mirror,
    folder: Path,
    commit: str,
    branch: str | None = None,
    others: Mapping[str, str] | None = None,
) -> None:
    """Checks out the commit, on the branch if one is named. `others` are the origin's branches, as it sees them."""
    folder.mkdir(parents=True, exist_ok=True)
    await _init(folder, "sha256" if len(commit) == 64 else "sha1")
    refs = {f"refs/tags/{name}": value for name, value in (await mirror.refs("refs/tags")).items()}
    for name, value in (others or {}).items():
        refs[f"refs/remotes/origin/{name}"] = value
        if not name.startswith("kept/"):
            refs[f"refs/heads/{name}"] = value
    if branch:
        refs[f"refs/heads/{branch}"] = commit
    await in_thread(
        _fill, mirror.path, folder / ".git", refs, f"ref: refs/heads/{branch}" if branch else commit
    )
    await Git.sealed(folder).run("read-tree", "--reset", "-u", "HEAD")


def configure(folder: Path, settings: Settings) -> None:
    with (folder / ".git" / "config").open("ab") as file:
        file.write(render(settings))


def render(settings: Settings) -> bytes:
    config, text = ConfigFile(), io.BytesIO()
    for section, values in settings.items():
        for name, value in values.items():
            config.set(tuple(map(os.fsencode, section)), name.encode(), os.fsencode(value))
    config.write_to_file(text)
    return text.getvalue()


async def _init(folder: Path, object_format: str) -> None:
    """Git is asked only once what a file system can do, such as links and letter case."""
    kind, git_folder = (folder.stat().st_dev, object_format), folder / ".git"
    if kind not in _first_configs:
        await Git.sealed(folder).run(
            "init", "--quiet", "--template=", f"--object-format={object_format}"
        )
        _first_configs[kind] = (git_folder / "config").read_bytes()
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
    (git_folder / "config").write_bytes(_first_configs[kind])


def _fill(mirror: Path, git_folder: Path, refs: Mapping[str, str], head: str) -> None:
    _copy_objects(mirror / "objects", git_folder / "objects")
    with contextlib.suppress(FileNotFoundError):
        shutil.copyfile(mirror / "shallow", git_folder / "shallow")
    (git_folder / "packed-refs").write_bytes(
        os.fsencode("".join(f"{refs[name]} {name}\n" for name in refs))
    )
    (git_folder / "HEAD").write_bytes(os.fsencode(f"{head}\n"))


def _copy_objects(source: Path, target: Path) -> None:
    """Loose objects first, then packs until a pass is clean: compaction moves objects only that way."""
    for fan in (name for name in os.listdir(source) if len(name) == 2):
        with contextlib.suppress(FileNotFoundError):
            os.mkdir(f"{target}/{fan}")
            for name in os.listdir(f"{source}/{fan}"):
                with contextlib.suppress(FileNotFoundError):
                    shutil.copyfile(f"{source}/{fan}/{name}", f"{target}/{fan}/{name}")
    tried: set[str] = set()
    while (
        packs := {
            name
            for name in os.listdir(source / "pack")
            if name.startswith("pack-") and name.endswith(".idx")
        }
        - tried
    ):
        tried |= packs
        for index in packs:
            with contextlib.suppress(FileNotFoundError):
                for name in (index.removesuffix(".idx") + ".pack", index):
                    shutil.copyfile(source / "pack" / name, target / "pack" / name)
