"""Points version managers at the user's installed versions, since a task has its own HOME."""

import contextlib
import functools
import os
import re
import shutil
import tomllib
from pathlib import Path

from adapters.files import file_contains
from adapters.sandbox.lending import (
    Loan,
    can_show,
    holds_credential,
    is_in_system,
    toml_lines,
    users_config,
    users_data,
    users_path,
    users_text,
    users_toml,
)
from adapters.sandbox.toolchains import rustup_home
from domain.sandbox.pins import Versions, mise_versions, tool_versions

_LIKE_RBENV = ("rbenv", "pyenv", "nodenv", "goenv", "jenv")
_ROOT_VARIABLES = {"mise": "MISE_DATA_DIR", "asdf": "ASDF_DATA_DIR", "volta": "VOLTA_HOME"}
_MISE_SETTINGS = (
    "idiomatic_version_file_enable_tools",
    "legacy_version_file",
    "disable_tools",
    "auto_install",
    "not_found_auto_install",
    "experimental",
    "offline",
)
_SHARED_INSTALLS = "MISE_SHARED_INSTALL_DIRS"


def lend_version_managers(loan: Loan, search_path: str, home: Path, scratch: Path) -> None:
    """Lends each version manager that is on the PATH."""
    loan.variables |= rustup_home(search_path)
    for name in _LIKE_RBENV:
        if root := root_of(name, search_path):
            loan.variables[f"{name.upper()}_ROOT"] = str(root)
    if root := root_of("volta", search_path):
        loan.variables["VOLTA_HOME"] = str(root)
        _show_parts(loan, root, "bin", "tools", "cache", "layout.v*")
    if root := root_of("asdf", search_path):
        _lend_asdf(loan, root, home, scratch)
    if root := root_of("mise", search_path):
        _lend_mise(loan, root, shutil.which("mise", path=search_path), home, scratch)


def root_of(manager: str, search_path: str) -> Path | None:
    """Returns the folder of a version manager, if the PATH shows that the user uses it."""
    entries = [entry for entry in search_path.split(os.pathsep) if os.path.isabs(entry)]
    # The PATH is the user's shell's, which may have another folder than the server's variable.
    for entry in entries:
        folder, name = os.path.split(entry)
        is_named_after_it = name == "shims" and os.path.basename(folder).lstrip(".") == manager
        if is_named_after_it and can_show(Path(folder)):
            return Path(folder)
    root = _configured_root(manager)
    if not can_show(root):
        return None
    is_on_path = any(Path(entry).is_relative_to(root) for entry in entries)
    return root if is_on_path or shutil.which(manager, path=search_path) else None


def _configured_root(manager: str) -> Path:
    """Returns a version manager's folder by the server's variables, or else its usual one."""
    variable = _ROOT_VARIABLES.get(manager, f"{manager.upper()}_ROOT")
    usual = str(users_data("mise")) if manager == "mise" else f"~/.{manager}"
    return users_path(variable, usual)


def _show_parts(loan: Loan, root: Path, *patterns: str) -> None:
    """Shows some of a manager's folder. The rest can hold settings with secrets."""
    for path in (path for pattern in patterns for path in root.glob(pattern)):
        if path.is_symlink() or is_in_system(path):
            loan.show(path)
        else:
            loan.readable.append(path)


def _lend_asdf(loan: Loan, root: Path, home: Path, scratch: Path) -> None:
    loan.variables["ASDF_DATA_DIR"] = str(root)
    _show_parts(loan, root, "installs", "plugins", "shims")
    if defaults := users_text(Path.home() / ".tool-versions"):
        lines = (" ".join([tool, *rest]) for tool, rest in tool_versions(defaults).items())
        loan.show_above_clone(home, scratch, ".tool-versions", "\n".join([*lines, ""]))
    settings = users_text(users_path("ASDF_CONFIG_FILE", "~/.asdfrc"))
    if legacy := re.search(r"^\s*legacy_version_file\s*=\s*yes", settings, re.MULTILINE):
        loan.variables["ASDF_CONFIG_FILE"] = loan.show_text(scratch, "asdfrc", f"{legacy[0]}\n")


def _lend_mise(loan: Loan, root: Path, program: str | None, home: Path, scratch: Path) -> None:
    config = users_path("MISE_CONFIG_DIR", str(users_config("mise")))
    workspace = str(home.parent)
    loan.variables |= {
        "MISE_GLOBAL_CONFIG_FILE": loan.show_text(scratch, "config.toml", _mise_defaults(config)),
        # The repo's config is code like its set-up. This trust ends with the process.
        "MISE_TRUSTED_CONFIG_PATHS": workspace,
        # With no sandbox, mise would go on searching up into the user's home.
        "MISE_CEILING_PATHS": workspace,
        "MISE_IGNORED_CONFIG_PATHS": str(config),
    }
    _show_parts(loan, root, "installs", "plugins", "shims")
    program = program or next(map(str, root.glob("shims/*")), None)
    if program and _can_share_installs(Path(os.path.realpath(program))):
        # What a task installs then goes into its own HOME.
        loan.variables[_SHARED_INSTALLS] = str(root / "installs")
        if any(root.glob("plugins/*")):
            loan.variables["MISE_PLUGINS_DIR"] = str(root / "plugins")
    else:
        loan.variables["MISE_DATA_DIR"] = str(root)


def _mise_defaults(config: Path) -> str:
    """Returns the user's default versions as a mise config, without its `[env]` or any token."""
    files = [
        *sorted(config.glob("conf.d/*.toml")),
        users_path("MISE_GLOBAL_CONFIG_FILE", str(config / "config.toml")),
        config / "config.local.toml",
        Path.home() / ".mise.toml",
        Path.home() / "mise.toml",
    ]
    tools: Versions = tool_versions(users_text(Path.home() / ".tool-versions"))
    settings: dict[str, object] = {}
    for file in files:
        with contextlib.suppress(tomllib.TOMLDecodeError):  # the user's own mise reports it
            tools |= mise_versions(users_text(file))
        if isinstance(table := users_toml(file).get("settings"), dict):
            settings |= table
    names = [name for name, one in tools.items() if one and not holds_credential(f"{name} {one}")]
    return f"[tools]\n{toml_lines(tools, names)}[settings]\n{toml_lines(settings, _MISE_SETTINGS)}"


@functools.lru_cache(maxsize=8)
def _can_share_installs(program: Path) -> bool:
    """Tells whether a mise is new enough to read versions from a second folder.

    It looks for the setting's name, since only a supervised job may run the user's programs.
    """
    try:
        return file_contains(program, _SHARED_INSTALLS.encode())
    except (OSError, ValueError):
        return False
