"""Reads the versions that a clone pins its tools to."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from adapters.files import read_regular_file
from domain.errors import BadInput
from domain.sandbox.pins import PIN_FILES, Pin, parse_pins
from domain.text import decode

_LARGEST_FILE = 1 << 20


@dataclass
class Pins:
    """A project's pin for each tool, and the files that could not be read."""

    by_tool: dict[str, Pin] = field(default_factory=dict)
    malformed: list[str] = field(default_factory=list)


def read_pins(clone: Path, folder: str = "") -> Pins:
    """Returns the pins that hold in a folder of the clone. The nearest file wins."""
    pins = Pins()
    root = os.path.realpath(clone)
    for parent in (Path(folder), *Path(folder).parents):
        for name in PIN_FILES:
            if not os.path.isfile(os.path.join(clone, parent, name)):
                continue
            file = parent / name
            real = Path(os.path.realpath(clone / file))
            if not real.is_relative_to(root):  # an agent's link to one of the server's files
                continue
            try:
                text = decode(read_regular_file(real, _LARGEST_FILE), str(file))
                for pin in parse_pins(str(file), text):
                    pins.by_tool.setdefault(pin.tool, pin)
            except (BadInput, ValueError, RecursionError):
                pins.malformed.append(str(file))
    return pins
