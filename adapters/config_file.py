"""Finds and reads the config file. Clients load this too, so it leaves validation to `settings`."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import platformdirs

from domain.errors import BadInput
from domain.text import expand, read_toml

KEY_VARIABLE = "SHIFTBOSS_API_KEY"


@dataclass(frozen=True)
class ConfigFile:
    path: Path | None
    content: bytes = b""

    @classmethod
    def at(cls, given: Path | None) -> "ConfigFile":
        path = given or find_in_any_case(platformdirs.user_config_path("shiftboss"), "config.toml")
        if path is None:
            return cls(None)
        path = Path(os.path.abspath(path.expanduser()))
        try:
            return cls(path, path.read_bytes())
        except OSError as error:
            raise BadInput(
                f"Cannot read the config file {path}: {error.strerror}. Check --config and SHIFTBOSS_CONFIG."
            ) from None

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    def read(self) -> dict[str, Any]:
        return read_toml(self.content, str(self.path))

    def api_key(self) -> str | None:
        """Expands this one value, so that a client needs none of the server's other secrets."""
        value = _peek(self.read(), "orchestrator", "api_key")
        return str(expand(value, os.environ, str(self.path))) if value else None

    def names_repo(self, name: str) -> bool:
        repos = _peek(self.read(), "repos")
        return isinstance(repos, dict) and name in repos

    def has_own_models(self) -> bool:
        """A model whose provider is not written here depends on a key in the environment."""
        written = self.read()
        models, providers = _peek(written, "models"), _peek(written, "providers")
        if not (isinstance(models, dict) and isinstance(providers, dict)):
            return False
        return bool(models) and all(
            str(_peek(model, "provider")) in providers for model in models.values()
        )


def _peek(value: object, *keys: str) -> object:
    for wanted in keys:
        entries = value.items() if isinstance(value, dict) else ()
        value = next((item for key, item in entries if key.lower() == wanted), None)
    return value


def find_in_any_case(folder: Path, name: str) -> Path | None:
    if (folder / name).exists():
        return folder / name
    entries = sorted(folder.iterdir()) if folder.is_dir() else []
    return next((entry for entry in entries if entry.name.lower() == name), None)
