"""Makes the user's toolchains work in a workspace, whose HOME is not the user's."""

import os
import pwd
import shutil
import tempfile
from pathlib import Path

from adapters.sandbox.connection_settings import connection_loan
from adapters.sandbox.lending import Loan, file_with, users_text
from adapters.sandbox.pinned_versions import with_pinned_versions
from adapters.sandbox.registry_files import lend_registry_files
from adapters.sandbox.sandbox import Access
from adapters.sandbox.tool_homes import lend_tool_homes
from adapters.sandbox.version_managers import lend_version_managers

_PASSWORD_FILE = Path("/etc/passwd")


def lend_tools(
    search_path: str, home: Path, scratch: Path, clone: Path
) -> tuple[dict[str, str], Access]:
    """Returns the variables and the access that the tools on `search_path` need.

    `home` is HOME as the process sees it. `scratch` is a folder that no confined process can write
    to. `clone` is the clone's path on the machine, where the pinned versions are read.
    """
    search_path = with_pinned_versions(search_path, clone)
    loan = connection_loan()
    lend_version_managers(loan, search_path, home, scratch)
    lend_tool_homes(loan, search_path)
    loan.variables["PATH"] = _without_links_into(loan.readable, search_path)
    lend_registry_files(loan, search_path, home, scratch)
    _move_accounts_home(loan, home, scratch)
    if "JAVA_HOME" in loan.variables or shutil.which("java", path=search_path):
        # With no sandbox, the password file cannot be covered.
        quote = "'" if '"' in str(home) else '"'
        loan.variables["JAVA_TOOL_OPTIONS"] = f"-Duser.home={quote}{home}{quote}"
    return loan.variables, loan.access


def lend_to_image(home: Path, scratch: Path) -> tuple[dict[str, str], Access]:
    """Does what `lend_tools` does for an image's tools, which need only to reach the outside."""
    loan = connection_loan()
    lend_registry_files(loan, "", home, scratch)
    return loan.variables, loan.access


def describe_settings() -> str:
    """Says which of the server's connection settings a task gets, and which it does not."""
    loan = connection_loan()
    names = sorted({name.upper() for name in loan.variables})
    with tempfile.TemporaryDirectory() as scratch:
        lend_registry_files(loan, "", Path(scratch, "home"), Path(scratch))
    text = f"tasks get {', '.join(names)}" if names else "the server has no CA or proxy variables"
    if loan.withheld:
        text += (
            f". Tasks do not get {', '.join(dict.fromkeys(loan.withheld))}, which may hold a "
            "credential. Give what a repo needs in its `setup_env`."
        )
    return text


def _without_links_into(shown: list[Path], search_path: str) -> str:
    """Resolves the PATH's entries in the shown folders, since a link cannot be mounted on."""
    return os.pathsep.join(
        os.path.realpath(entry) if any(map(Path(entry).is_relative_to, shown)) else entry
        for entry in search_path.split(os.pathsep)
    )


def _move_accounts_home(loan: Loan, home: Path, scratch: Path) -> None:
    """Shows a password file in which the user's home is `home`. Java and ssh look there."""
    if ":" in str(home) or not _PASSWORD_FILE.exists():
        return
    try:
        account = pwd.getpwuid(os.getuid())
        name, shell = account.pw_name, account.pw_shell
    except KeyError:  # as in a container that runs under any id
        name, shell = "shiftboss", "/bin/sh"
    own = f"{name}:x:{os.getuid()}:{os.getgid()}::{home}:{shell}"
    lines = users_text(_PASSWORD_FILE).splitlines()
    others = [line for line in lines if not line.startswith(f"{name}:")]
    text = "\n".join([own, *others, ""])
    loan.covered[_PASSWORD_FILE.resolve()] = file_with(scratch, "passwd", text)
