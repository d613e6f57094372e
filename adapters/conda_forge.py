"""Fetches programs from conda-forge into the user's cache."""

import asyncio
import fcntl
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from adapters.files import remove

_FETCH = (
    "import sys; sys.path.insert(0, sys.argv[1]); "
    "from adapters import conda_forge; conda_forge.main(*sys.argv[2:])"
)


class FetchError(Exception):
    """A package could not be fetched. The message is the solver's or the download's own."""


def fetch_program(
    spec: str, name: str, target: Path, announcement: str, seconds: float | None = None
) -> None:
    """Puts a package's program at `target`, unless it is there. Raises FetchError or OSError."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with target.with_name("fetch.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if target.exists():
            return
        print(announcement, file=sys.stderr)
        scratch = target.with_name("fetching")
        remove(scratch)
        try:
            # In a process of its own, so that the server does not carry the solver's memory.
            argv = [sys.executable, "-I", "-c", _FETCH, str(Path(__file__).parents[1])]
            argv += [str(scratch), spec]
            result = subprocess.run(argv, stdout=subprocess.PIPE, text=True, timeout=seconds)
            if result.returncode:
                raise FetchError(result.stdout.strip())
            (scratch / "prefix" / "bin" / name).resolve().replace(target)
        except subprocess.TimeoutExpired:
            raise FetchError(f"it took over {seconds:g} s") from None
        finally:
            remove(scratch)


def main(scratch: str, spec: str) -> None:
    """Installs a package below `scratch`, in a child process. Prints any error."""
    try:
        asyncio.run(install([spec], Path(scratch, "prefix"), Path(scratch, "cache")))
    except Exception as error:  # rattler's errors share no base class
        first_line = str(error).strip().partition("\n")[0]
        print(first_line or type(error).__name__, flush=True)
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
