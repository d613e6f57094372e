"""Confines a process with bubblewrap.

The sandbox starts empty and gets only what is needed, so an oversight hides a file and does not
expose one.
"""

import os
import re
import subprocess
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from adapters.files import clear_path, read_regular_file, remove
from adapters.sandbox import image_root
from adapters.sandbox.image_root import Mounts
from adapters.sandbox.sandbox import Access, Overlay
from adapters.sandbox.toolchains import SYSTEM, Toolchains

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
# Paths in /etc that only root can read. If the server runs as root, an agent could read them too.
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
_RESOLV_CONF = Path("/etc/resolv.conf")
_APPARMOR_SWITCH = Path("/proc/sys/kernel/apparmor_restrict_unprivileged_userns")
_FIRST_WITHOUT_FLAW = (0, 12)

# Whether overlays work, by program and by the devices of the two layers.
_overlay_trials: dict[tuple[str, int, int], bool] = {}


@dataclass(frozen=True)
class Bubblewrap:
    """A `Sandbox` made with bubblewrap, and the paths that it hides from or shows to processes."""

    program: str
    hidden: Sequence[Path] = ()  # masked even where a folder above them is visible
    personal: tuple[Path, ...] = ()  # no folder that contains one of these is shown as a toolchain
    shown: Sequence[Path] = ()  # what the operator has made readable
    why_none: str = ""

    @classmethod
    def guarding(
        cls, program: str, shown: Sequence[str], data: Path, config_file: Path | None
    ) -> "Bubblewrap":
        """Returns a sandbox that hides the data folder, the config, HOME and the system's keys."""
        home = Path.home().resolve()
        files = [config_file.resolve()] if config_file else []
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
        hidden = [data, *files, *secrets]
        if home.name:  # HOME can be `/`
            hidden.append(home)
        return cls(program, hidden, personal, [Path(path) for path in shown])

    def hiding(self, folder: Path) -> "Bubblewrap":
        """Returns a sandbox that also hides this folder."""
        if any(folder.is_relative_to(path) for path in self.personal if path in self.hidden):
            return self
        return replace(self, hidden=[*self.hidden, folder], personal=(*self.personal, folder))

    def can_overlay(self, lower: Path, scratch: Path) -> bool:
        """Tries an overlay out. It takes bubblewrap 0.11, and file systems that allow one."""
        kind = (self.program, lower.stat().st_dev, scratch.parent.stat().st_dev)
        if kind not in _overlay_trials:
            overlay = Overlay(lower, scratch / "upper", scratch / "work")
            for folder in (overlay.upper, overlay.work):
                folder.mkdir(parents=True, exist_ok=True)
            program, *rest = trial_command(self.program)
            argv = [program, *_overlay_arguments(overlay, _TMP), *rest]
            _overlay_trials[kind] = subprocess.run(argv, capture_output=True).returncode == 0
            remove(scratch)
        return _overlay_trials[kind]

    def wrap(
        self, argv: Sequence[str], cwd: Path, tmp: Path, search_path: str, access: Access
    ) -> list[str]:
        """Returns the command line that runs `argv` in the sandbox, with `tmp` as its /tmp.

        The supervisor adds the options for a private network.
        """
        if access.image:
            resolv_conf = _RESOLV_CONF.resolve()
            name_servers = access.covered.get(resolv_conf, resolv_conf)
            tools = self._tool_mounts([], "", access.programs)
            mounts = image_root.machine_mounts(tools, name_servers)
        else:
            mounts = self._tool_mounts(argv[:1], search_path, access.programs)
        mounts |= _access_mounts(access)
        _add_tmp_mounts(mounts, tmp)

        root = image_root.root_arguments(access.image, mounts) if access.image else _system_mounts()
        command = [self.program, *root, *_ISOLATION]
        for path in sorted(mounts):  # a folder is mounted before the paths inside it
            command += mounts[path]
        if access.home:
            command += ["--setenv", "HOME", str(access.home)]
        return [*command, "--remount-ro", "/", "--chdir", str(cwd), "--", *argv]

    def _tool_mounts(self, first: Sequence[str], search_path: str, others: Sequence[str]) -> Mounts:
        """Returns mounts that show what the programs need, and mask the hidden paths in that."""
        toolchains = Toolchains(self.personal)
        tools = toolchains.needed_for(search_path, first) | toolchains.needed_for("", others)
        shown = _outermost([*tools, *self.shown, _RESOLV_CONF.resolve()], self.hidden)
        mounts = {path: ["--ro-bind", str(path), str(path)] for path in shown if path.exists()}
        for path in self.hidden:
            if not path.exists() or path in mounts:
                continue
            if not any(path.is_relative_to(visible) for visible in (*SYSTEM, *shown)):
                continue
            if path.is_dir():
                mounts[path] = ["--tmpfs", str(path)]
            else:
                mounts[path] = ["--ro-bind", os.devnull, str(path)]
        return mounts


def _access_mounts(access: Access) -> Mounts:
    mounts = {path: ["--bind", str(path), str(path)] for path in access.writable}
    for path in access.readable:
        if path.exists():
            mounts[path] = ["--ro-bind", str(path), str(path)]
    for path, replacement in access.covered.items():
        mode = "--bind" if replacement.is_dir() else "--ro-bind"
        mounts[path] = [mode, str(replacement), str(path)]
    for path, overlay in access.overlays.items():
        mounts[path] = _overlay_arguments(overlay, path)
    for path, target in access.links.items():
        mounts[path] = ["--symlink", str(target), str(path)]
    return mounts


def _overlay_arguments(overlay: Overlay, path: Path) -> list[str]:
    layers = ["--overlay-src", overlay.lower, "--overlay", overlay.upper, overlay.work, path]
    # The kernel works with the mounter's rights, and root may lack some outside a user namespace.
    return ["--unshare-user-try", *map(str, layers)]


def _add_tmp_mounts(mounts: Mounts, tmp: Path) -> None:
    """Adds an empty /var/tmp, and mounts the folder `tmp` as /tmp."""
    mounts[Path("/var/tmp")] = ["--tmpfs", "/var/tmp"]
    tmp.mkdir(parents=True, exist_ok=True)
    for name in {path.relative_to(_TMP).parts[0] for path in mounts if _TMP in path.parents}:
        # An earlier process could have left a symlink there, to redirect a mount. A folder stays,
        # because to remove it would unmount it in a sandbox that is running.
        if (tmp / name).is_symlink() or not (tmp / name).is_dir():
            clear_path(tmp, name)
        mounts.setdefault(_TMP / name, ["--tmpfs", str(_TMP / name)])
    mounts[_TMP] = ["--bind", str(tmp), str(_TMP)]


def _outermost(paths: Iterable[Path], hidden: Sequence[Path]) -> list[Path]:
    """Returns the paths that need a mount, leaving out those that another mount shows already."""
    shown = [*SYSTEM]
    for path in sorted(set(paths)):
        upward = (path, *path.parents)
        nearest = next((folder for folder in upward if folder in shown or folder in hidden), None)
        if nearest not in shown and path not in hidden:
            shown.append(path)
    return shown[len(SYSTEM) :]


def _system_mounts() -> list[str]:
    """Returns the arguments that show the system's folders, read-only."""
    arguments = []
    for path in SYSTEM:
        if path.is_symlink():
            arguments += ["--symlink", os.readlink(path), str(path)]
        else:
            arguments += ["--ro-bind-try", str(path), str(path)]
    return arguments


def trial_command(program: str) -> list[str]:
    """Returns the command line of a sandbox that does nothing."""
    return [program, *_system_mounts(), *_ISOLATION, "/bin/sh", "-c", ":"]


def problem_with(program: str) -> str | None:
    """Tries bubblewrap out, and returns why it does not work, or None if it works."""
    try:
        trial = subprocess.run(trial_command(program), capture_output=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired) as error:
        return f"bubblewrap does not work here ({error})"
    if trial.returncode:
        problem = os.fsdecode(trial.stderr).strip()
        if read_regular_file(_APPARMOR_SWITCH).strip() == b"1":
            problem += "; AppArmor, as on Ubuntu 24.04, stops a `bwrap` that has no profile"
        return f"bubblewrap does not work here ({problem})"
    return None


def describe(program: str) -> str:
    """Returns bubblewrap's path and version, with a warning if that version has a known flaw."""
    answer = subprocess.run([program, "--version"], capture_output=True, text=True).stdout
    version = answer.strip().rpartition(" ")[2]
    if tuple(map(int, re.findall(r"\d+", version))) >= _FIRST_WITHOUT_FLAW:
        return f"{program} {version}"
    return (
        f"{program} {version}. Versions before 0.12 have CVE-2026-87766, "
        "unless your distribution has patched it."
    )
