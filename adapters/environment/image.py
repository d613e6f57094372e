"""An unpacked image, and what a process needs in order to run in it."""

import os
from dataclasses import dataclass
from pathlib import Path

from adapters.environment.snapshot_store import Snapshot
from adapters.files import read_regular_file, resolve_in
from adapters.sandbox.lending import file_with
from adapters.sandbox.sandbox import Access

ROOT = "root"  # the folder of a snapshot that has the image's files

_USUAL_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
# Official images point these at folders of their own, which are read-only here.
_MOVED_TO_HOME = {
    "BUNDLE_APP_CONFIG": ".bundle",
    "CARGO_HOME": ".cargo",
    "GEM_HOME": ".gem",
    "GOPATH": "go",
    "GRADLE_USER_HOME": ".gradle",
    "HOME": "",
    "MAVEN_CONFIG": ".m2",
}


@dataclass(frozen=True)
class Image:
    """An image that has been unpacked as a snapshot."""

    folder: Path

    @property
    def root(self) -> Path:
        return self.folder / ROOT

    @property
    def shell(self) -> str:
        """The shell for a command, or for a script that has no shebang."""
        return "/bin/bash" if self.has("/bin/bash") else "/bin/sh"

    def has(self, path: str | Path) -> bool:
        return os.path.exists(resolve_in(self.root, str(path)))

    def variables(self, home: Path) -> dict[str, str]:
        """Returns the variables that the image sets, for a process with this HOME."""
        settings = (setting.partition("=") for setting in Snapshot(self.folder).manifest["env"])
        variables = {"PATH": _USUAL_PATH} | {name: value for name, _, value in settings}
        moved = {
            name: str(home / _MOVED_TO_HOME[name]) for name in _MOVED_TO_HOME if name in variables
        }
        return variables | moved

    def access(self, home: Path, scratch: Path) -> Access:
        """Returns the access that makes the image the root, with an account for the server's user.

        `scratch` is a folder that no confined process can write to.
        """
        uid = str(os.getuid())
        original = os.fsdecode(read_regular_file(resolve_in(self.root, "/etc/passwd")))
        accounts = [line.split(":") for line in original.splitlines()]
        name = next((account[0] for account in accounts if account[2:3] == [uid]), "shiftboss")
        lines = [":".join(account) for account in accounts if account[2:3] != [uid]]
        lines.append(f"{name}:x:{uid}:{os.getgid()}::{home}:{self.shell}\n")
        passwd = file_with(scratch, "passwd", "\n".join(lines))
        return Access(covered={Path("/etc/passwd"): passwd}, image=self.root)
