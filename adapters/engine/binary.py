"""Finds the engine's binary: a setting, else the cache, else a download from conda-forge."""

import os
import shutil
from pathlib import Path

import platformdirs

from adapters import conda_forge
from domain.errors import BadInput, ShiftbossError

# The embedded server does not migrate its database, so each version keeps a file of its own.
VERSION = "1.7.0"
BINARY_VARIABLE = "SHIFTBOSS_ENGINE_BINARY"

_SPEC = f"temporalio-cli =={VERSION}"


def find_or_fetch(setting: str | None) -> Path:
    """Returns the path of the engine's binary, and downloads it first if there is none."""
    if chosen := setting or os.environ.get(BINARY_VARIABLE):
        if found := shutil.which(chosen):
            return Path(found).absolute()
        raise BadInput(
            f"The engine binary {chosen} is not a program. "
            f"Check `engine.binary` and {BINARY_VARIABLE}."
        )
    binary = platformdirs.user_cache_path("shiftboss") / f"temporal-{VERSION}"
    news = f"Fetching Temporal {VERSION}, once: a 48 MB download, 570 MB in {binary.parent}"
    try:
        conda_forge.fetch_program(_SPEC, "temporal", binary, news)
    except conda_forge.FetchError as error:
        raise ShiftbossError(
            f"Could not fetch Temporal {VERSION} from conda-forge ({error}). "
            "Check the network, or install Temporal's CLI yourself "
            f"and set {BINARY_VARIABLE} to its path."
        ) from None
    except OSError as error:
        raise ShiftbossError(
            f"Cannot keep the engine in {binary.parent}: {error.strerror}. "
            "Point XDG_CACHE_HOME elsewhere."
        ) from None
    return binary


def main(scratch: str) -> None:
    """Installs Temporal below `scratch`, and exits this process."""
    conda_forge.main(scratch, _SPEC)
