"""Lets this machine's Python and agent CLIs run inside an image that does not have them.

The sandbox shows the machine's system folders below `HOST_SYSTEM`. Python and Node are started by
the machine's own dynamic loader, so they do not depend on the image's C library. A CLI that is one
native program is started directly, since it may need to find its own file.
"""

import functools
import os
import re
import shlex
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from adapters.environment.image import Image
from adapters.files import read_regular_file
from adapters.sandbox.image_root import in_image
from adapters.sandbox.sandbox import Access

_INTERPRETERS = re.compile(r"python[\d.]*|node(js)?|bash|dash|sh")
_C_LIBRARY = re.compile(r"/\S+/libc[.-][^/\s]*$", re.MULTILINE)
_LOADERS = "lib*/ld-linux*.so.*"


@dataclass
class ProgramLender:
    """A maker of small scripts, each of which starts one of the machine's programs in an image."""

    image: Image
    search_path: str  # the machine's PATH, and not the image's
    folder: Path  # for the scripts
    _programs: list[str] = field(default_factory=list)

    def lend(self, command: Sequence[str]) -> list[str]:
        """Returns the command, changed so that it starts the machine's program if it must.

        A bare name stays as it is. Its script is found last on the PATH, after the image's own.
        """
        name = command[0] if command else ""
        is_path = os.path.isabs(name)
        program = shutil.which(name, path=self.search_path)
        is_lent_already = Path(name).parent == self.folder
        # A relative path names a file of the clone.
        is_found_inside = self.image.has(name) if is_path else "/" in name
        if not program or is_lent_already or is_found_inside:
            return list(command)
        script = self.folder / Path(name).name
        self.folder.mkdir(parents=True, exist_ok=True)
        script.write_bytes(os.fsencode(f'#!/bin/sh\nexec {shlex.join(self.start(program))} "$@"\n'))
        script.chmod(0o700)
        return [str(script) if is_path else name, *command[1:]]

    def start(self, program: str) -> list[str]:
        """Returns the arguments that start the machine's program at this path."""
        self._programs.append(program)
        real = Path(program).resolve()
        if interpreter := self._interpreter_of(real):
            return [*self.start(interpreter[0]), *interpreter[1:], str(in_image(real))]
        loader = _loader()
        if not loader or not _INTERPRETERS.fullmatch(real.name):
            return [str(in_image(real))]
        # A virtual environment's Python finds its packages by the path that it was started with.
        keeps_its_path = all(in_image(path) == path for path in (Path(program), real))
        shown = program if keeps_its_path else in_image(real)
        folders = (in_image(folder) for folder in (real.parents[1] / "lib", _library_folder()))
        library_path = os.pathsep.join(map(str, folders))
        return [str(in_image(loader.resolve())), "--library-path", library_path, str(shown)]

    def access(self) -> Access:
        """Returns the access that the programs lent so far need."""
        readable = [self.folder]
        loader = _loader()
        if self._programs and loader and not self.image.has(loader):  # such as Alpine
            readable += [path for path in (loader, _library_folder()) if not self.image.has(path)]
        return Access(readable=readable, programs=self._programs)

    def _interpreter_of(self, program: Path) -> list[str]:
        """Returns the path and the options of the interpreter that a `#!` line names, if any."""
        start = read_regular_file(program, 1000).partition(b"\n")[0]
        words = os.fsdecode(start[2:]).split() if start.startswith(b"#!") else []
        if words and Path(words[0]).name == "env":
            words = [word for word in words[1:] if word != "-S"]
        found = shutil.which(words[0], path=self.search_path) if words else None
        return [found, *words[1:]] if found else []


@functools.cache
def _loader() -> Path | None:
    """Returns the path by which programs ask for glibc's loader, or None if there is no glibc."""
    # A 64-bit machine can have the 32-bit loader too.
    return max(Path("/").glob(_LOADERS), key=lambda path: "64" in str(path), default=None)


@functools.cache
def _library_folder() -> Path:
    """Returns the folder of the C library that this process uses."""
    found = _C_LIBRARY.search(Path("/proc/self/maps").read_text())
    return Path(found[0]).parent if found else Path("/lib")
