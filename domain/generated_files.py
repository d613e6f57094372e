"""Tells by-products from work among untracked files, for a repo that does not ignore them."""

import re
from collections.abc import Container
from fnmatch import fnmatchcase

# Nobody misses these, so leaving them out earns no warning.
_CACHES = (
    "__pycache__/",
    ".pytest_cache/",
    ".mypy_cache/",
    ".ruff_cache/",
    ".hypothesis/",
    "*.egg-info/",
    "*.pyc",
    ".coverage",
    ".DS_Store",
)
_DEPENDENCIES = ("node_modules/", ".venv/", "venv/", ".tox/", ".nox/")
_SECRETS = (".env", ".env.local", ".env.*.local")

BY_PRODUCTS = (*_CACHES, *_DEPENDENCIES, *_SECRETS)  # in the syntax of .gitignore


def by_product(path: str, tracked_folders: Container[str]) -> str | None:
    """Returns the file or folder to leave out of a commit, or None if the path is real work.

    A folder that the repo already tracks is never left out.
    """
    *folders, name = path.split("/")
    for depth, folder in enumerate(folders, start=1):
        prefix = "/".join(folders[:depth]) + "/"
        if _matches(f"{folder}/", BY_PRODUCTS) and prefix not in tracked_folders:
            return prefix
    return path if _matches(name, BY_PRODUCTS) else None


def is_cache(left_out: str) -> bool:
    """Tells whether a path that was left out is only a cache."""
    return any(fnmatchcase(f"/{left_out}", f"*/{pattern}") for pattern in _CACHES)


def _matches(name: str, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def as_pattern(path: str) -> str:
    """Returns the line of an ignore file that matches this path and no other."""
    return "/" + re.sub(r"([\\*?\[ ])", r"\\\1", path)
