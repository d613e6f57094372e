"""Lists and reads a repo's files."""

import json
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import json5
import yaml

from cli.checkout import Checkout
from domain.text import decode_leniently

Table = dict[str, Any]

_NEVER_LISTED = {".git", "node_modules", ".venv", "venv", "site-packages"}
# PyYAML raises the last two for a value that does not suit its tag, such as `!!bool maybe`.
_PARSE_ERRORS = (ValueError, RecursionError, yaml.YAMLError, LookupError, AttributeError)


class Files:
    """The files that a clone of the repo would have. An ignored lock file is not one of them."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.paths = frozenset(_list(root))
        self.problems: dict[str, str] = {}  # why a file could not be read, by its path

    def uncommitted(self) -> list[str]:
        """Returns the files that git does not track yet."""
        listing = Checkout(self.root).ask("ls-files", "-z", "--others", "--exclude-standard")
        return sorted(self.paths.intersection(listing.split("\0")))

    def text(self, path: str) -> str:
        """Returns the file's text, or "" if there is no such file."""
        if path not in self.paths or not (self.root / path).is_file():
            return ""
        try:
            return decode_leniently((self.root / path).read_bytes()).replace("\r\n", "\n")
        except OSError as error:
            self.problems[path] = f"cannot be read ({error.strerror})"
            return ""

    def document(self, path: str) -> Table:
        """Returns a parsed TOML, JSON or YAML file, or {} if it is missing or invalid."""
        text = self.text(path)
        if not text.strip():
            return {}
        language, parse = _PARSERS.get(Path(path).name) or _PARSERS[Path(path).suffix]
        try:
            return table(parse(text))
        except _PARSE_ERRORS:
            self.problems[path] = f"is not valid {language}"
            return {}


def table(document: Any, *keys: str) -> Table:
    """Returns the table at this path of keys, or {} if there is none."""
    value = document
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, dict) else {}


def strings(value: Any) -> list[str]:
    """Returns a string, or the strings in a list and in the lists in that."""
    items = value if isinstance(value, list) else [value]
    flat = (one for item in items for one in (item if isinstance(item, list) else [item]))
    return [one for one in flat if isinstance(one, str)]


def _list(root: Path) -> list[str]:
    if (root / ".git").exists():
        listing = Checkout(root).ask("ls-files", "-z", "--cached", "--others", "--exclude-standard")
        paths = filter(None, listing.split("\0"))
        return [path for path in paths if _NEVER_LISTED.isdisjoint(path.split("/"))]
    found = []
    for folder, folders, names in os.walk(root):
        folders[:] = set(folders) - _NEVER_LISTED
        found += [os.path.relpath(os.path.join(folder, name), root) for name in names]
    return found


def _parse_yaml(text: str) -> Any:
    """Returns the last document, since a GitLab pipeline can have a header before it."""
    documents = yaml.load_all(text, _YamlLoader)
    return next(filter(None, reversed(list(documents))), None)


class _YamlLoader(yaml.SafeLoader):
    """Reads an application's own tag, such as GitLab's `!reference`, as null."""


_YamlLoader.add_multi_constructor("!", lambda loader, suffix, node: None)

# By a file's name, or else by its suffix. Deno and dev containers allow comments in JSON.
_PARSERS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "package.json": ("JSON", json.loads),
    "composer.json": ("JSON", json.loads),
    "Pipfile": ("TOML", tomllib.loads),
    ".toml": ("TOML", tomllib.loads),
    ".json": ("JSON", json5.loads),
    ".jsonc": ("JSON", json5.loads),
    ".yml": ("YAML", _parse_yaml),
    ".yaml": ("YAML", _parse_yaml),
}
