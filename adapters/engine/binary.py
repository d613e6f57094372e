"""Finds the engine's binary: a setting, else the cache, else a download from conda-forge."""

import asyncio
import fcntl
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import platformdirs

from adapters.files import remove
from domain.errors import BadInput, ShiftbossError

# The embedded server does not migrate its database, so each version keeps a file of its own.
VERSION = "1.7.0"
BINARY_VARIABLE = "SHIFTBOSS_ENGINE_BINARY"

_FETCH = (
    "import sys; sys.path.insert(0, sys.argv[1]); "
    "from adapters.engine import binary; binary.main(sys.argv[2])"
)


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
    try:
        binary.parent.mkdir(parents=True, exist_ok=True)
        with binary.with_name("fetch.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not binary.exists():
                _fetch(binary)
    except OSError as error:
        raise ShiftbossError(
            f"Cannot keep the engine in {binary.parent}: {error.strerror}. "
            "Point XDG_CACHE_HOME elsewhere."
        ) from None
    return binary


def _fetch(binary: Path) -> None:
    """Downloads Temporal into a scratch folder, and moves its binary into place."""
    print(
        f"Fetching Temporal {VERSION}, once: a 48 MB download, 570 MB in {binary.parent}",
        file=sys.stderr,
    )
    scratch = binary.with_name("fetching")
    remove(scratch)
    try:
        # In a process of its own, so that the server does not carry the solver's memory.
        result = subprocess.run(
            [sys.executable, "-I", "-c", _FETCH, str(Path(__file__).parents[2]), str(scratch)],
            stdout=subprocess.PIPE,
            text=True,
        )
        if result.returncode:
            raise ShiftbossError(
                f"Could not fetch Temporal {VERSION} from conda-forge ({result.stdout.strip()}). "
                "Check the network, or install Temporal's CLI yourself "
                f"and set {BINARY_VARIABLE} to its path."
            )
        (scratch / "prefix" / "bin" / "temporal").replace(binary)
    finally:
        remove(scratch)


def main(scratch: str) -> None:
    """Installs Temporal below `scratch`, as the child process of `_fetch`. Prints any error."""
    try:
        specs = [f"temporalio-cli =={VERSION}"]
        asyncio.run(install(specs, Path(scratch, "prefix"), Path(scratch, "cache")))
    except Exception as error:  # rattler's errors share no base class
        print(str(error).strip().splitlines()[0], flush=True)
        os._exit(1)
    os._exit(0)  # rattler's download threads can crash the interpreter's shutdown


async def install(specs: Sequence[str], prefix: Path, cache: Path) -> None:
    """Installs packages from conda-forge, with their dependencies, into the prefix."""
    import rattler

    gateway = rattler.Gateway(cache_dir=cache, show_progress=True)
    platform = rattler.VirtualPackage.detect()
    records = await rattler.solve(
        ["conda-forge"], specs, gateway=gateway, virtual_packages=platform
    )
    await rattler.install(records, prefix, cache_dir=cache, show_progress=True)
