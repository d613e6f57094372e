"""Lends copies of npm's, Cargo's and uv's settings that have the registries and no credentials.

These are files, because a variable would win over the project's own settings.
"""

import json
import os
import re
import shutil
from pathlib import Path

from adapters.sandbox.certificates import show_certificates
from adapters.sandbox.lending import (
    Loan,
    file_with,
    holds_credential,
    toml_lines,
    users_config,
    users_path,
    users_text,
    users_toml,
)

_NPM_KEY = re.compile(
    r"(@[\w.-]+:)?registry|ca(\[\])?|cafile|strict-ssl|disturl|nodedir|fetch-[\w-]+"
    r"|audit|fund|update-notifier|ignore-scripts|legacy-peer-deps|omit-lockfile-registry-resolved"
)
_CARGO_KEYS = ("replace-with", "registry", "index", "protocol")
_UV_KEYS = ("index-url", "extra-index-url", "index-strategy", "native-tls", "allow-insecure-host")
_UV_INDEX_KEYS = ("name", "url", "default", "explicit")


def lend_registry_files(loan: Loan, search_path: str, home: Path, scratch: Path) -> None:
    """Lends each copy that has anything in it."""
    _lend_npm_settings(loan, search_path, scratch)
    if text := _cargo_settings(loan):
        loan.show_above_clone(home, scratch, ".cargo/config.toml", text)
    if text := _uv_settings(loan):
        folder = Path(loan.show_text(scratch, "uv/uv.toml", text)).parents[1]
        loan.variables["XDG_CONFIG_DIRS"] = f"{folder}{os.pathsep}/etc/xdg"


def _lend_npm_settings(loan: Loan, search_path: str, scratch: Path) -> None:
    global_settings = ""
    if file := _global_npmrc(search_path):
        # The sandbox shows Node's whole folder, where `npm config set --global` saves a token.
        global_settings = _npm_settings(loan, file)
        loan.covered[file] = file_with(scratch, "npmrc", global_settings)
    if user_settings := _npm_settings(loan, users_path("NPM_CONFIG_USERCONFIG", "~/.npmrc")):
        # The copy takes the place of the installation's file, so that ~/.npmrc stays the task's.
        copy = loan.show_text(scratch, "npmrc", global_settings + user_settings)
        loan.variables["NPM_CONFIG_GLOBALCONFIG"] = copy


def _global_npmrc(search_path: str) -> Path | None:
    """Returns the real path of npm's global settings, if the Node on the PATH has any."""
    node = shutil.which("node", path=search_path)
    if node is None:
        return None
    file = Path(node).resolve().parent.parent / "etc/npmrc"
    return file.resolve() if os.path.isfile(file) else None


def _npm_settings(loan: Loan, file: Path) -> str:
    """Returns the lines of an npmrc that a task may have."""
    lines = []
    for line in users_text(file).splitlines():
        key, _, rest = (part.strip() for part in line.partition("="))
        value: str | None = re.split(r"\s[;#]", rest)[0]
        if not value or not _NPM_KEY.fullmatch(key):
            continue
        if holds_credential(value):
            loan.withheld.append(f"npm's {key}")
            continue
        if key == "cafile":
            value = show_certificates(loan, "npm's cafile", value.strip("\"'"))
        if value:
            lines.append(f"{key}={value}\n")
    return "".join(lines)


def _cargo_settings(loan: Loan) -> str:
    settings = users_toml(users_path("CARGO_HOME", "~/.cargo") / "config.toml")
    text = ""
    for kind in ("source", "registries"):
        tables = settings.get(kind)
        for name, table in tables.items() if isinstance(tables, dict) else ():
            if lines := toml_lines(table, _CARGO_KEYS):
                text += f"[{kind}.{json.dumps(name)}]\n{lines}"
    # One table can name another, so a part of them would be of no use.
    return _unless_secret(loan, "Cargo's registries", text)


def _uv_settings(loan: Loan) -> str:
    settings = users_toml(users_config("uv/uv.toml"))
    text = toml_lines(settings, _UV_KEYS)
    indexes = settings.get("index")
    for index in indexes if isinstance(indexes, list) else ():
        text += f"[[index]]\n{toml_lines(index, _UV_INDEX_KEYS)}"
    return _unless_secret(loan, "uv's indexes", text)


def _unless_secret(loan: Loan, setting: str, text: str) -> str:
    if holds_credential(text):
        loan.withheld.append(setting)
        return ""
    return text
