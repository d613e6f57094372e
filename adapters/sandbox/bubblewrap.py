"""Builds the sandbox's command line. It starts from nothing and adds what is needed, so an oversight hides a file."""

import os
import shutil
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from adapters.files import make_way
from adapters.sandbox.toolchains import SYSTEM, Toolchains
from domain.errors import BadInput

_ISOLATION = (
    "--unshare-pid",
    "--unshare-ipc",
    "--cap-drop",
    "ALL",
    "--proc",
    "/proc",
    "--dev",
    "/dev",
)
# Root owns these, and a server that runs as root would pass that on.
_SYSTEM_SECRETS = (
    "shadow*",
    "gshadow*",
    "ssh/*_key",
    "ssl/private",
    "sudoers*",
    "kubernetes",
    "systemd/system",
)
_TMP = Path("/tmp")


@dataclass(frozen=True)
class Access:
    writable: Sequence[Path] = ()
    readable: Sequence[Path] = ()
    programs: Sequence[str] = ()  # shown with whatever they need in order to run
    covered: Mapping[Path, Path] = field(default_factory=dict)  # each is replaced by another folder

    def __add__(self, other: "Access") -> "Access":
        return Access(
            [*self.writable, *other.writable],
            [*self.readable, *other.readable],
            [*self.programs, *other.programs],
            {**self.covered, **other.covered},
        )


@dataclass(frozen=True)
class Sandbox:
    program: str | None  # None: nothing is confined
    why_none: str = ""
    hidden: Sequence[Path] = ()
    personal: tuple[Path, ...] = ()
    shown: Sequence[Path] = ()

    @classmethod
    def find(
        cls, choice: str, shown: Sequence[str], data: Path, config_file: Path | None
    ) -> "Sandbox":
        if choice == "none":
            return cls(None, "the config turns it off")
        program = shutil.which("bwrap")
        problem = _problem_with(program) if program else "bubblewrap is not installed"
        if problem and choice == "bubblewrap":
            raise BadInput(
                f'The config asks for a sandbox, but {problem}. Mend that, or set `sandbox = "none"`.'
            )
        if problem:
            return cls(None, problem)
        home, files = Path.home().resolve(), [config_file.resolve()] if config_file else []
        secrets = [
            path
            for pattern in _SYSTEM_SECRETS
            for path in Path("/etc").glob(pattern)
            if not path.is_symlink()
        ]
        personal = (
            home / ".local" / "share",
            home / ".config",
            home / ".cache",
            data,
            _TMP,
            *files,
        )
        hidden = [data, *files, *secrets, *([home] if home.name else [])]
        return cls(program, "", hidden, personal, [Path(path) for path in shown])

    def hiding(self, folder: Path) -> "Sandbox":
        if any(folder.is_relative_to(path) for path in self.personal if path in self.hidden):
            return self
        return replace(self, hidden=[*self.hidden, folder], personal=(*self.personal, folder))

    def wrap(
        self, argv: Sequence[str], cwd: Path, tmp: Path, search_path: str, access: Access
    ) -> list[str]:
        """`tmp` becomes its /tmp. The network is shared: agents need the gateway, and their package registries."""
        assert self.program is not None
        toolchains = Toolchains(self.personal)
        tools = toolchains.needed_for(search_path, [argv[0]]) | toolchains.needed_for(
            "", access.programs
        )
        shown = _outermost([*tools, *self.shown, Path("/etc/resolv.conf").resolve()], self.hidden)
        mounts = {path: ["--ro-bind", str(path), str(path)] for path in shown if path.exists()}
        for path in self.hidden:
            if (
                path.exists()
                and path not in mounts
                and any(path.is_relative_to(one) for one in (*SYSTEM, *shown))
            ):
                mounts[path] = (
                    ["--tmpfs", str(path)]
                    if path.is_dir()
                    else ["--ro-bind", os.devnull, str(path)]
                )
        mounts |= {path: ["--bind", str(path), str(path)] for path in access.writable}
        mounts |= {
            path: ["--ro-bind", str(path), str(path)] for path in access.readable if path.exists()
        }
        mounts |= {
            path: ["--bind", str(other), str(path)] for path, other in access.covered.items()
        }
        mounts[Path("/var/tmp")] = ["--tmpfs", "/var/tmp"]

        tmp.mkdir(parents=True, exist_ok=True)
        for name in {path.relative_to(_TMP).parts[0] for path in mounts if _TMP in path.parents}:
            make_way(
                tmp, name
            )  # an earlier process could have left a link there, to lead a mount astray
            mounts.setdefault(_TMP / name, ["--tmpfs", str(_TMP / name)])
        mounts[_TMP] = ["--bind", str(tmp), str(_TMP)]
        in_order = [part for path in sorted(mounts) for part in mounts[path]]
        return [
            self.program,
            *_system(),
            *_ISOLATION,
            *in_order,
            "--remount-ro",
            "/",
            "--chdir",
            str(cwd),
            "--",
            *argv,
        ]


def _outermost(paths: Iterable[Path], hidden: Sequence[Path]) -> list[Path]:
    """Leaves out what another mount shows already."""
    shown = [*SYSTEM]
    for path in sorted(set(paths)):
        nearest = next(
            (one for one in (path, *path.parents) if one in shown or one in hidden), None
        )
        if nearest not in shown and path not in hidden:
            shown.append(path)
    return shown[len(SYSTEM) :]


def _system() -> list[str]:
    arguments = []
    for path in SYSTEM:
        link = path.is_symlink()
        arguments += (
            ["--symlink", os.readlink(path), str(path)]
            if link
            else ["--ro-bind-try", str(path), str(path)]
        )
    return arguments


def _problem_with(program: str) -> str | None:
    try:
        trial = subprocess.run(
            [program, *_system(), *_ISOLATION, "/bin/sh", "-c", ":"],
            capture_output=True,
            timeout=30,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"bubblewrap does not work here ({error})"
    return (
        f"bubblewrap does not work here ({os.fsdecode(trial.stderr).strip()})"
        if trial.returncode
        else None
    )
