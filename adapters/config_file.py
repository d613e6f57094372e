"""Finds, reads and decodes the config file.

Client commands import this module too, so it leaves validation to `config_loader`.
"""

import hashlib
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import platformdirs

from domain.errors import BadInput
from domain.text import expand, read_toml

KEY_VARIABLE = "SHIFTBOSS_API_KEY"


@dataclass(frozen=True)
class ConfigFile:
    """The config file's content at one moment. With no path, there is no config file."""

    path: Path | None
    content: bytes = b""

    @classmethod
    def at(cls, given: Path | None) -> "ConfigFile":
        """Reads the given file, or else the user's default config file if there is one."""
        path = given or find_in_any_case(platformdirs.user_config_path("shiftboss"), "config.toml")
        if path is None:
            return cls(None)
        path = Path(os.path.abspath(path.expanduser()))
        try:
            return cls(path, path.read_bytes())
        except OSError as error:
            raise BadInput(
                f"Cannot read the config file {path}: {error.strerror}. "
                "Check --config and SHIFTBOSS_CONFIG."
            ) from None

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    def read(self) -> dict[str, Any]:
        """Returns the decoded TOML, with its variables not yet expanded.

        The content is decoded once, on first use. All callers share the result, and must not change
        it.
        """
        return self._decoded

    @cached_property
    def _decoded(self) -> dict[str, Any]:
        return read_toml(self.content, str(self.path))

    def api_key(self) -> str | None:
        """Returns the API key that the file sets, if any.

        Only this value is expanded, so that a client needs none of the server's other secrets.
        """
        value = _look_up(self.read(), "orchestrator", "api_key")
        return str(expand(value, os.environ, str(self.path))) if value else None

    def names_repo(self, name: str) -> bool:
        """Says whether the file has a repo of this name under `[repos]`."""
        repos = _look_up(self.read(), "repos")
        return isinstance(repos, dict) and name in repos

    def has_own_models(self) -> bool:
        """Says whether the file defines models, and also the provider of each.

        A model whose provider is not in the file depends on a key in the environment.
        """
        models = _look_up(self.read(), "models")
        providers = _look_up(self.read(), "providers")
        if not (isinstance(models, dict) and isinstance(providers, dict)):
            return False
        return bool(models) and all(
            str(_look_up(model, "provider")) in providers for model in models.values()
        )


def _look_up(value: object, *keys: str) -> object:
    """Follows the keys through nested tables, ignoring case. Returns None if a key is missing."""
    for wanted in keys:
        entries = value.items() if isinstance(value, dict) else ()
        value = next((item for key, item in entries if key.lower() == wanted), None)
    return value


def find_in_any_case(folder: Path, name: str) -> Path | None:
    """Returns the folder's entry that has this lower-case name, however it is capitalised."""
    if (folder / name).exists():
        return folder / name
    entries = sorted(folder.iterdir()) if folder.is_dir() else []
    return next((entry for entry in entries if entry.name.lower() == name), None)
