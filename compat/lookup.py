"""Finds what a released module or name has become."""

import importlib
import sys
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from compat.names import MODULES, NAMES


def moved_module(name: str) -> ModuleSpec | None:
    """Returns a spec that imports a released module from its new place, if it has moved."""
    return ModuleSpec(name, _AliasLoader()) if name in MODULES else None


def moved_name(module: str, name: str) -> Any:
    """Returns what a released name of this module has become, or raises AttributeError."""
    released_as = [module, *(old for old, new in MODULES.items() if new == module)]
    for old in released_as:
        if new := NAMES.get(f"{old}.{name}"):
            new_module, _, new_name = new.rpartition(".")
            return getattr(importlib.import_module(new_module), new_name)
    if module in MODULES:  # a package has taken the name of a released module
        return getattr(importlib.import_module(MODULES[module]), name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _AliasLoader(Loader):
    def exec_module(self, module: ModuleType) -> None:
        """Makes the old name stand for the very same module, so that patching either works."""
        sys.modules[module.__name__] = importlib.import_module(MODULES[module.__name__])
