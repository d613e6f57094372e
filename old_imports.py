"""Sends imports of released names that have since moved to `compat`, which is loaded only then."""

import os
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

_ROOT = os.path.dirname(os.path.abspath(__file__))
_PACKAGES = (
    "activities.",
    "adapters.",
    "api.",
    "cli.",
    "domain.",
    "server.",
    "services.",
    "upkeep.",
    "workflows.",
)


def install() -> None:
    """Adds the import hook, once. Each top package calls this."""
    if not any(isinstance(finder, _Finder) for finder in sys.meta_path):
        sys.meta_path.insert(0, _Finder())


class _Finder:
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Finds one of our modules, under its present name or under a released one."""
        if not (name.startswith(_PACKAGES) and _is_ours(path)):
            return None
        parent = name.rpartition(".")[0]
        parent_has_moved = sys.modules[parent].__name__ != parent
        spec = None if parent_has_moved else _source_spec(name, path)
        if spec and spec.origin:
            spec.loader = _Loader(name, spec.origin)
            return spec
        from compat import lookup

        return lookup.moved_module(name)


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        """Runs a module, and makes it answer for the released names that it no longer has."""
        super().exec_module(module)
        vars(module).setdefault("__getattr__", partial(_missing_name, module))


def _missing_name(module: ModuleType, name: str) -> Any:
    # Python asks a package for a name before it imports the submodule of that name.
    path = vars(module).get("__path__")
    if name.startswith("_") or (path and _source_spec(f"{module.__name__}.{name}", path)):
        raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
    from compat import lookup

    return lookup.moved_name(module.__name__, name)


def _source_spec(name: str, path: Sequence[str] | None) -> ModuleSpec | None:
    """Finds a source file. A folder that an upgrade left with only its `__pycache__` is none."""
    spec = PathFinder.find_spec(name, path)
    return spec if spec and isinstance(spec.loader, SourceFileLoader) else None


def _is_ours(path: Sequence[str] | None) -> bool:
    """Tells our packages from another project's that have the same everyday names."""
    return any(os.path.abspath(folder).startswith(_ROOT + os.sep) for folder in path or ())
