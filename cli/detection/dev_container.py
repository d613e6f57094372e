"""Reads the image of a repo's dev container, and finds out whether this machine can run it."""

import re
import shutil
import subprocess
from dataclasses import dataclass

from cli.detection.files import Files, Table, table

_SETTINGS = re.compile(r"\.devcontainer\.json|\.devcontainer/([^/]+/)?devcontainer\.json")
_TOOLCHAIN = re.compile(r"(?:^|/)(java|python|node|go|rust|ruby|php|dotnet)(?::|$)")
_PROGRAMS = ("podman", "docker")
_ANSWER_SECONDS = 10


@dataclass(frozen=True)
class Image:
    """A dev container's image."""

    name: str
    source: str  # the file that names it
    obstacle: str | None  # why tasks cannot use it as things are
    has_features: bool  # whether the dev container adds tools that the image lacks


def find_image(files: Files) -> Image | None:
    """Returns the image that the repo's dev container names, if any."""
    for path in sorted(filter(_SETTINGS.fullmatch, files.paths), key=lambda one: (len(one), one)):
        settings = files.document(path)
        name = settings.get("image")
        if isinstance(name, str) and name.strip():
            features = table(settings, "features")
            obstacle = _why_unfit(name, features) or _why_no_engine()
            return Image(name.strip(), path, obstacle, bool(features))
    return None


def _why_unfit(name: str, features: Table) -> str | None:
    if "${" in name:
        return "Its name has a variable."
    for feature in features:
        toolchain = _TOOLCHAIN.search(feature)
        if toolchain and toolchain[1] not in name:
            return f"It may have no {toolchain[1]}. Use an image that has it."
    return None


def _why_no_engine() -> str | None:
    installed = list(filter(shutil.which, _PROGRAMS))
    if not installed:
        return "It needs podman or docker, and neither is on PATH."
    if any(map(_works, installed)):
        return None
    return f"It needs podman or docker, and `{installed[0]} info` fails."


def _works(program: str) -> bool:
    try:
        result = subprocess.run(
            [program, "info"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_ANSWER_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired):
        return False
    return result.returncode == 0
