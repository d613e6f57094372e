"""Finds the folders that programs need in order to run, so that a sandbox shows no others."""

import contextlib
import functools
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

_SYSTEM_NAMES = ("usr", "bin", "sbin", "lib", "lib32", "lib64", "etc", "opt", "nix", "snap", "sys")
SYSTEM = tuple(Path("/", name) for name in _SYSTEM_NAMES)  # visible in every sandbox
_SYSTEM_PROGRAM_FOLDERS = (Path("/usr/bin"), Path("/usr/sbin"), Path("/bin"), Path("/sbin"))
_PROGRAM_FOLDERS = ("bin", "sbin", "shims", "libexec", "condabin")
_SCRIPTS = (".py", ".js", ".mjs", ".cjs", ".ts", ".sh", ".rb", ".jar")
_MOST_LINKS = 20


@dataclass(frozen=True)
class Toolchains:
    """A finder of programs' installations, which keeps personal folders out of the result."""

    personal: tuple[Path, ...]  # no folder that holds one of these is ever shown whole

    def needed_for(self, search_path: str, programs: Sequence[str]) -> set[Path]:
        """Returns the paths to show so that the programs on the PATH, and those given, run."""
        needed = set(map(Path, rustup_home(search_path).values()))
        for entry in filter(os.path.isabs, search_path.split(os.pathsep)):
            with contextlib.suppress(OSError):
                changed_at = os.stat(entry).st_mtime_ns
                needed |= _for_path_entry(self, Path(os.path.normpath(entry)), changed_at)
        for position, program in enumerate(map(Path, programs)):
            if not (program.is_absolute() and os.path.isfile(program)):
                continue
            # A program or a script needs the modules beside it. Any other file is shown alone.
            is_code = position == 0 or os.access(program, os.X_OK) or program.suffix in _SCRIPTS
            folder = program.parent
            if is_code and self.can_show(folder) and not _is_dot_folder(folder):
                needed.add(folder)
            else:
                needed.add(program)
            needed |= self.with_interpreter(program)
        return needed

    def can_show(self, folder: Path) -> bool:
        """Says whether the folder is safe to show whole: it has no `.env` and nothing personal."""
        real = folder.resolve()
        has_secrets = any(
            path.is_file() and "example" not in path.name for path in real.glob(".env*")
        )
        return not has_secrets and not any(path.is_relative_to(real) for path in self.personal)

    def with_interpreter(self, program: Path) -> set[Path]:
        """Returns the paths that the program and its interpreter need."""
        needed: set[Path] = set()
        for executable in (program, *_interpreter(program)):
            needed.update(self.of_program(executable))
        virtual_environments = [path for path in needed if os.path.isfile(path / "pyvenv.cfg")]
        for environment in virtual_environments:
            needed.update(self.of_program(environment / "bin" / "python"))
        return needed

    def of_program(self, program: Path) -> Iterator[Path]:
        """Yields the path that is needed for each symlink on the way to the real program."""
        for _ in range(_MOST_LINKS):
            folder = program.parent
            if "node_modules" in program.parts:
                yield Path(*program.parts[: program.parts.index("node_modules") + 1])
            else:
                yield self.installation(folder) or self.installation(folder.resolve()) or program
            if not program.is_symlink():
                return
            program = Path(os.path.normpath(folder.resolve() / os.readlink(program)))

    def installation(self, folder: Path) -> Path | None:
        """Returns the prefix above a `bin` folder, if that prefix belongs to a toolchain alone.

        ~/.cargo does not count, and nor does a project that happens to have a `lib`.
        """
        prefix = folder.parent
        if folder.name not in _PROGRAM_FOLDERS or not self.can_show(prefix):
            return None
        if any(os.path.exists(prefix / name) for name in ("pyvenv.cfg", "shims", "conda-meta")):
            return prefix
        has_libraries = any(os.path.isdir(prefix / name) for name in ("lib", "libexec"))
        return prefix if has_libraries and not _in_checkout(prefix) else None


@functools.lru_cache(maxsize=256)
def _for_path_entry(toolchains: Toolchains, folder: Path, _changed_at: int) -> frozenset[Path]:
    """Returns the paths that the programs in one folder of PATH need.

    `_changed_at` is only part of the cache's key, so that a changed folder is read again.
    """
    if folder.resolve() in _SYSTEM_PROGRAM_FOLDERS:
        return frozenset()
    programs = [
        path for path in folder.iterdir() if os.path.isfile(path) and os.access(path, os.X_OK)
    ]
    if toolchains.can_show(folder) and not (folder / ".git").exists():
        needed = {toolchains.installation(folder) or folder}
    else:
        needed = set(programs)
    is_user_install = folder.parent.name == ".local"  # where `pip --user` leaves scripts
    for program in programs:
        if program.is_symlink() or is_user_install:
            needed.update(toolchains.with_interpreter(program))
    if is_user_install:
        needed.add(folder.parent / "lib")
    return frozenset(needed)


def _in_checkout(folder: Path) -> bool:
    """Says whether the folder is inside a project's git checkout.

    Version managers are checkouts too, but they live in dot-folders, which do not count.
    """
    home_and_above = (Path.home(), *Path.home().parents)
    return any(
        os.path.exists(ancestor / ".git") and not ancestor.name.startswith(".")
        for ancestor in (folder, *folder.parents)
        if ancestor not in home_and_above
    )


def _is_dot_folder(folder: Path) -> bool:
    return folder.parent == Path.home() and folder.name.startswith(".")


def rustup_home(search_path: str) -> dict[str, str]:
    """Returns the RUSTUP_HOME variable, if rustup is on the PATH.

    rustup's proxies look for toolchains below HOME, and an agent has a different HOME.
    """
    home = os.environ.get("RUSTUP_HOME") or os.path.expanduser("~/.rustup")
    if os.path.isdir(home) and shutil.which("rustup", path=search_path):
        return {"RUSTUP_HOME": home}
    return {}


def _interpreter(program: Path) -> list[Path]:
    """Returns the interpreter that the program's `#!` line names, as a list of one or none."""
    with contextlib.suppress(OSError), program.open("rb") as file:
        line = file.readline(1000)
        words = os.fsdecode(line[2:]).split() if line.startswith(b"#!") else []
        if words and os.path.isabs(words[0]):
            return [Path(words[0])]
    return []
