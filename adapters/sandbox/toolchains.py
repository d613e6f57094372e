"""Which folders the programs on a PATH need in order to run, without showing the folders around them."""

import contextlib
import functools
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

SYSTEM = tuple(
    map(Path, ("/usr", "/bin", "/sbin", "/lib", "/lib32", "/lib64", "/etc", "/opt", "/nix", "/snap", "/sys"))
)
_PROGRAM_FOLDERS = ("bin", "sbin", "shims", "libexec", "condabin")
_MOST_LINKS = 20


@dataclass(frozen=True)
class Toolchains:
    personal: tuple[Path, ...]  # no folder that holds one of these is ever shown whole

    def needed_for(self, search_path: str, programs: Sequence[str]) -> set[Path]:
        needed = set(map(Path, rustup_home(search_path).values()))
        for entry in filter(os.path.isabs, search_path.split(os.pathsep)):
            with contextlib.suppress(OSError):
                needed |= _for_path_entry(self, Path(os.path.normpath(entry)), os.stat(entry).st_mtime_ns)
        for program in map(Path, filter(os.path.isabs, programs)):
            if os.path.isfile(program):
                # A program's own folder is shown, for the modules beside it.
                needed |= {program.parent if self.can_show(program.parent) else program, *self.of_program(program)}
                needed |= {path for interpreter in _interpreter(program) for path in self.of_program(interpreter)}
        return needed

    def can_show(self, folder: Path) -> bool:
        real = folder.resolve()
        return not any(path.is_relative_to(real) for path in self.personal) and not (real / ".env").is_file()

    def of_program(self, program: Path) -> Iterator[Path]:
        """Follows each link on the way to the real file."""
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
        """The prefix above a `bin`, if it is a toolchain's own: not ~/.cargo, and not a project that has a `lib`."""
        prefix = folder.parent
        if folder.name not in _PROGRAM_FOLDERS or not self.can_show(prefix):
            return None
        certain = any(os.path.exists(prefix / name) for name in ("pyvenv.cfg", "shims", "conda-meta"))
        likely = any(os.path.isdir(prefix / name) for name in ("lib", "libexec")) and not (prefix / ".git").exists()
        return prefix if certain or likely else None


@functools.lru_cache(maxsize=256)
def _for_path_entry(toolchains: Toolchains, folder: Path, _changed_at: int) -> frozenset[Path]:
    if folder.resolve() in (Path("/usr/bin"), Path("/usr/sbin"), Path("/bin"), Path("/sbin")):
        return frozenset()
    programs = [path for path in folder.iterdir() if os.path.isfile(path) and os.access(path, os.X_OK)]
    needed = {toolchains.installation(folder) or folder} if toolchains.can_show(folder) else set(programs)
    for program in programs:
        if program.is_symlink() or folder.parent.name == ".local":  # there, `pip --user` leaves scripts
            needed.update(toolchains.of_program(program))
    if folder.parent.name == ".local":
        needed.add(folder.parent / "lib")
    return frozenset(needed)


def rustup_home(search_path: str) -> dict[str, str]:
    """Its proxies look for the toolchains below HOME, and an agent has another."""
    home = os.environ.get("RUSTUP_HOME") or os.path.expanduser("~/.rustup")
    return {"RUSTUP_HOME": home} if os.path.isdir(home) and shutil.which("rustup", path=search_path) else {}


def _interpreter(program: Path) -> list[Path]:
    with contextlib.suppress(OSError), program.open("rb") as file:
        line = file.readline(1000)
        if line.startswith(b"#!") and (words := os.fsdecode(line[2:]).split()) and os.path.isabs(words[0]):
            return [Path(words[0])]
    return []
