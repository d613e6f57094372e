"""Which folders the programs on a PATH need in order to run, without showing the folders around them."""

import contextlib
import functools
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

SYSTEM = tuple(
    map(
        Path,
        (
            "/usr",
            "/bin",
            "/sbin",
            "/lib",
            "/lib32",
            "/lib64",
            "/etc",
            "/opt",
            "/nix",
            "/snap",
            "/sys",
        ),
    )
)
_PROGRAM_FOLDERS = ("bin", "sbin", "shims", "libexec", "condabin")
_SCRIPTS = (".py", ".js", ".mjs", ".cjs", ".ts", ".sh", ".rb", ".jar")
_MOST_LINKS = 20


@dataclass(frozen=True)
class Toolchains:
    personal: tuple[Path, ...]  # no folder that holds one of these is ever shown whole

    def needed_for(self, search_path: str, programs: Sequence[str]) -> set[Path]:
        needed = set(map(Path, rustup_home(search_path).values()))
        for entry in filter(os.path.isabs, search_path.split(os.pathsep)):
            with contextlib.suppress(OSError):
                needed |= _for_path_entry(
                    self, Path(os.path.normpath(entry)), os.stat(entry).st_mtime_ns
                )
        for position, program in enumerate(map(Path, programs)):
            if program.is_absolute() and os.path.isfile(program):
                # A program or a script comes with the modules beside it. Any other argument comes alone.
                is_code = position == 0 or os.access(program, os.X_OK) or program.suffix in _SCRIPTS
                with_folder = (
                    is_code and self.can_show(program.parent) and not _is_dot_folder(program.parent)
                )
                needed |= {
                    program.parent if with_folder else program,
                    *self.with_interpreter(program),
                }
        return needed

    def can_show(self, folder: Path) -> bool:
        real = folder.resolve()
        has_secrets = any(
            path.is_file() and "example" not in path.name for path in real.glob(".env*")
        )
        return not has_secrets and not any(path.is_relative_to(real) for path in self.personal)

    def with_interpreter(self, program: Path) -> set[Path]:
        needed = {
            path for one in (program, *_interpreter(program)) for path in self.of_program(one)
        }
        pythons = [
            path / "bin" / "python" for path in needed if os.path.isfile(path / "pyvenv.cfg")
        ]
        return needed | {path for python in pythons for path in self.of_program(python)}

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
        certain = any(
            os.path.exists(prefix / name) for name in ("pyvenv.cfg", "shims", "conda-meta")
        )
        likely = any(
            os.path.isdir(prefix / name) for name in ("lib", "libexec")
        ) and not _in_checkout(prefix)
        return prefix if certain or likely else None


@functools.lru_cache(maxsize=256)
def _for_path_entry(toolchains: Toolchains, folder: Path, _changed_at: int) -> frozenset[Path]:
    if folder.resolve() in (Path("/usr/bin"), Path("/usr/sbin"), Path("/bin"), Path("/sbin")):
        return frozenset()
    programs = [
        path for path in folder.iterdir() if os.path.isfile(path) and os.access(path, os.X_OK)
    ]
    whole = toolchains.can_show(folder) and not (folder / ".git").exists()
    needed = {toolchains.installation(folder) or folder} if whole else set(programs)
    for program in programs:
        if (
            program.is_symlink() or folder.parent.name == ".local"
        ):  # there, `pip --user` leaves scripts
            needed.update(toolchains.with_interpreter(program))
    if folder.parent.name == ".local":
        needed.add(folder.parent / "lib")
    return frozenset(needed)


def _in_checkout(folder: Path) -> bool:
    """Version managers are checkouts too, but live in dot-folders."""
    around = (
        one for one in (folder, *folder.parents) if one not in (Path.home(), *Path.home().parents)
    )
    return any(os.path.exists(one / ".git") and not one.name.startswith(".") for one in around)


def _is_dot_folder(folder: Path) -> bool:
    return folder.parent == Path.home() and folder.name.startswith(".")


def rustup_home(search_path: str) -> dict[str, str]:
    """Its proxies look for the toolchains below HOME, and an agent has another."""
    home = os.environ.get("RUSTUP_HOME") or os.path.expanduser("~/.rustup")
    return (
        {"RUSTUP_HOME": home}
        if os.path.isdir(home) and shutil.which("rustup", path=search_path)
        else {}
    )


def _interpreter(program: Path) -> list[Path]:
    with contextlib.suppress(OSError), program.open("rb") as file:
        line = file.readline(1000)
        if (
            line.startswith(b"#!")
            and (words := os.fsdecode(line[2:]).split())
            and os.path.isabs(words[0])
        ):
            return [Path(words[0])]
    return []
