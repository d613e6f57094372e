"""Makes an unpacked image the read-only root of a bubblewrap sandbox."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from adapters.files import resolve_in
from adapters.sandbox.toolchains import SYSTEM

# Where the machine's own system folders are, for the programs that it lends to an image.
HOST_SYSTEM = Path("/.host")

Mounts = dict[Path, list[str]]  # bubblewrap's arguments for each mount point

_ROOT = Path("/")
_NOT_LENT = (Path("/etc"), Path("/sys"))
_AT_OWN_PATH = (Path("/etc/hosts"), Path("/sys"))
_MADE_BY_BUBBLEWRAP = (Path("/proc"), Path("/dev"))


def in_image(path: Path) -> Path:
    """Returns where one of the machine's paths is shown to a process in an image."""
    is_system = any(path.is_relative_to(folder) for folder in SYSTEM)
    return HOST_SYSTEM / path.relative_to(_ROOT) if is_system else path


def machine_mounts(tools: Mounts, name_servers: Path) -> Mounts:
    """Returns the mounts that show an image the machine's system folders, tools and network files.

    `tools` has the mounts that a sandbox without an image would have, which mask what is hidden.
    """
    folders = [folder for folder in SYSTEM if folder.exists() and not folder.is_symlink()]
    system = {folder: ["--ro-bind", str(folder), str(folder)] for folder in folders}
    mounts = {
        in_image(path): [*arguments[:-1], str(in_image(path))]
        for path, arguments in (system | tools).items()
        if not any(path.is_relative_to(folder) for folder in _NOT_LENT)
    }
    sources = {path: path for path in _AT_OWN_PATH} | {Path("/etc/resolv.conf"): name_servers}
    for path, source in sources.items():
        if source.exists():
            mounts[path] = ["--ro-bind", str(source), str(path)]
    return mounts


def root_arguments(root: Path, mounts: Mounts) -> list[str]:
    """Returns the arguments that show the image's files, with room for the other mounts.

    A mount point cannot be made in a read-only folder. So a folder that lacks one is built anew
    from its entries. The same goes for a symlink above a mount point, which could lead anywhere.
    """
    points = [*mounts, *_MADE_BY_BUBBLEWRAP]
    outermost = [point for point in points if not any(above in points for above in point.parents)]
    lacking = [point for point in outermost if not _can_mount_on(root, point, mounts.get(point))]
    rebuilt = {folder for point in lacking for folder in point.parents}
    return list(_entries(root, _ROOT, rebuilt, set(outermost)))


def _can_mount_on(root: Path, point: Path, arguments: Sequence[str] | None) -> bool:
    """Tells whether the image has a file or folder to match the mount, with no symlink above."""
    present = root / point.relative_to(_ROOT)
    if not arguments or arguments[0] == "--symlink" or resolve_in(root, str(point)) != present:
        return False
    mounts_a_file = arguments[0].endswith("bind") and not os.path.isdir(arguments[1])
    return present.is_file() if mounts_a_file else present.is_dir()


def _entries(root: Path, folder: Path, rebuilt: set[Path], points: set[Path]) -> Iterator[str]:
    source = resolve_in(root, str(folder))
    for name in sorted(os.listdir(source)) if source.is_dir() else ():
        path = folder / name
        if path in rebuilt:
            yield from _entries(root, path, rebuilt, points)
        elif path in points:
            continue
        elif (source / name).is_symlink():
            yield from ("--symlink", os.readlink(source / name), str(path))
        else:
            yield from ("--ro-bind", str(source / name), str(path))
