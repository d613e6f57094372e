"""Defines a loan, and reads the user's own settings for one.

A loan is the variables and the read-only paths by which a task uses the user's tools.
"""

import hashlib
import json
import os
import re
import threading
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from adapters.files import read_regular_file, write_atomically
from adapters.sandbox.sandbox import Access
from adapters.sandbox.toolchains import SYSTEM, Toolchains

_LOGIN = re.compile(
    r"://[^/\s]*@"
    r"|[^/:\s]:[^/\s]+@"  # Go needs no scheme
    r"|://[^/:\[\s]*:(?!\d+/)\S*@"  # a password with a slash, and not a port before a path
)
_QUERY = re.compile(r"://\S*\?")
_PATH_OF_URL = re.compile(r"://[^/\s]+(/\S*)")
# Some registries take a token as a part of the path.
_TOKEN = re.compile(
    r"(?=[a-zA-Z]*\d|[a-z]*[A-Z])[a-zA-Z0-9]{16,}"
    r"|(?=[\w-]*\d)(?=[\w-]*[a-z])(?=[\w-]*[A-Z])[\w-]{20,}"  # base64 for URLs
    r"|[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-"  # a UUID
    r"|="  # as in npm's `/:_authToken=`
)
_WRITING = threading.Lock()


@dataclass
class Loan:
    """Variables, and the read-only paths that they lead to."""

    variables: dict[str, str] = field(default_factory=dict)
    readable: list[Path] = field(default_factory=list)
    covered: dict[Path, Path] = field(default_factory=dict)
    withheld: list[str] = field(default_factory=list)  # the settings that hold a credential

    @property
    def access(self) -> Access:
        return Access(readable=list(dict.fromkeys(self.readable)), covered=self.covered)

    def show(self, path: Path) -> str:
        """Makes a path readable, and returns its real path, since a link cannot be mounted on."""
        real = os.path.realpath(path)
        self.readable.append(Path(real))
        return real

    def show_text(self, scratch: Path, name: str, text: str) -> str:
        """Makes a readable file with this text, and returns its path."""
        return self.show(file_with(scratch, name, text))

    def show_above_clone(self, home: Path, scratch: Path, name: str, text: str) -> None:
        """Puts a file in the folder above the workspace, for a tool that searches upward."""
        path = write_once(scratch / name, text)
        if home.is_relative_to(scratch):
            self.readable.append(path)
        else:  # the sandbox shows the workspace at another path
            self.covered[home.parents[1] / name] = path


def file_with(scratch: Path, name: str, text: str) -> Path:
    """Returns a file in `scratch` that has this text."""
    digest = hashlib.sha256(os.fsencode(text)).hexdigest()[:12]
    return write_once(scratch / "lent" / digest / name, text)


def write_once(path: Path, text: str) -> Path:
    """Writes a file unless it exists. To replace it would unmount it in a running sandbox."""
    with _WRITING:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, os.fsencode(text))
    return path


def users_path(variable: str, default: str) -> Path:
    """Returns the path in one of the server's variables, or else its default."""
    return Path(os.path.abspath(os.path.expanduser(os.environ.get(variable) or default)))


def users_config(name: str) -> Path:
    """Returns a path in the user's folder for settings."""
    return users_path("XDG_CONFIG_HOME", "~/.config") / name


def users_data(name: str) -> Path:
    """Returns a path in the user's folder for programs' data."""
    return users_path("XDG_DATA_HOME", "~/.local/share") / name


def users_text(path: Path) -> str:
    """Returns the text of one of the user's own files, which may be a link, or be missing."""
    if not os.path.exists(path):  # most are missing, and resolving a path is slow
        return ""
    return read_regular_file(Path(os.path.realpath(path))).decode("utf-8-sig", "replace")


def users_toml(path: Path) -> dict[str, Any]:
    """Returns one of the user's TOML files, or nothing if it is malformed, as its tool reports."""
    try:
        return tomllib.loads(users_text(path))
    except tomllib.TOMLDecodeError:
        return {}


def toml_lines(table: object, keys: Iterable[str]) -> str:
    """Returns these keys of a table as TOML. Their values are text, booleans or lists of text."""
    if not isinstance(table, dict):
        return ""
    return "".join(
        f"{json.dumps(key)} = {json.dumps(table[key], default=str)}\n"
        for key in keys
        if key in table
    )


def is_in_system(path: Path) -> bool:
    """Tells whether a path is in a folder that every sandbox shows."""
    return len(path.parts) > 1 and Path(*path.parts[:2]) in SYSTEM


def can_show(folder: Path) -> bool:
    """Tells whether a folder exists, and has neither the user's home nor a `.env` in it."""
    if not os.path.isdir(folder):
        return False
    personal = (Path.home(), users_config(""), users_data(""), Path("/tmp"))
    toolchains = Toolchains(tuple(Path(os.path.realpath(path)) for path in personal))
    return toolchains.can_show(folder)


def holds_credential(value: str) -> bool:
    """Tells whether a setting has a URL with a login, a query or a token, or needs a variable."""
    has_token = any(map(_TOKEN.search, _PATH_OF_URL.findall(value)))
    return "${" in value or has_token or bool(_LOGIN.search(value) or _QUERY.search(value))
