"""Puts the installed version that a project pins on the PATH, where no shim would choose it."""

import os
import shutil
from pathlib import Path

from adapters.sandbox.lending import users_data, users_path
from adapters.sandbox.pin_files import read_pins
from adapters.sandbox.version_managers import root_of
from domain.sandbox.pins import Pin, numbers

_PROGRAMS = {"python": "python3", "maven": "mvn", "rust": "rustc", "kotlin": "kotlinc"}
_ASDF_NAMES = {"node": "nodejs", "go": "golang"}
_OWN_MANAGERS = {"python": "pyenv", "ruby": "rbenv", "node": "nodenv", "go": "goenv"}


def with_pinned_versions(search_path: str, clone: Path) -> str:
    """Returns the PATH with the folder of each pinned version ahead of that tool's usual one."""
    entries = search_path.split(os.pathsep)
    for pin in read_pins(clone).by_tool.values():
        program = _PROGRAMS.get(pin.tool, pin.tool)
        usual = next((entry for entry in entries if _has(entry, program)), None)
        if usual and _chooses_for_itself(Path(usual), pin.tool):
            continue
        installed = _installed(pin.tool, search_path)
        matches = [str(folder) for folder in _matching(pin, installed) if _has(folder, program)]
        if matches and os.path.realpath(usual or "/") not in map(os.path.realpath, matches):
            entries.insert(entries.index(usual) if usual else 0, matches[0])
    return os.pathsep.join(entries)


def _has(folder: str | Path, program: str) -> bool:
    return os.path.isabs(folder) and bool(shutil.which(program, path=folder))


def _chooses_for_itself(folder: Path, tool: str) -> bool:
    """Tells whether a folder has shims, or is an environment that the user has activated."""
    marks = ["pyvenv.cfg", "conda-meta"] if tool == "python" else []
    has_shims = folder.name == "shims" or os.path.exists(folder / "volta-shim")
    return has_shims or any(os.path.exists(folder.parent / mark) for mark in marks)


def _installed(tool: str, search_path: str) -> dict[Path, str]:
    """Returns the program folder of each installed version of a tool, with the version's name."""
    # nvm, fnm and SDKMAN! are set up by a shell's start-up file, which a server may not have read.
    places = [(users_path("SDKMAN_DIR", "~/.sdkman") / "candidates" / tool, "bin")]
    if tool == "node":
        for nvm in (users_path("NVM_DIR", "~/.nvm"), *_nvm_folders(search_path)):
            places.append((nvm / "versions/node", "bin"))
        fnm = users_path("FNM_DIR", str(users_data("fnm")))
        places.append((fnm / "node-versions", "installation/bin"))
    folders = {"mise": f"installs/{tool}", "asdf": f"installs/{_ASDF_NAMES.get(tool, tool)}"}
    if tool in _OWN_MANAGERS:
        folders[_OWN_MANAGERS[tool]] = "versions"
    for manager, folder in folders.items():
        if root := root_of(manager, search_path):
            places.append((root / folder, "bin"))
    return {one / inner: one.name for place, inner in places for one in sorted(place.glob("*"))}


def _nvm_folders(search_path: str) -> list[Path]:
    entries = map(Path, filter(os.path.isabs, search_path.split(os.pathsep)))
    return [entry.parents[3] for entry in entries if entry.match("versions/node/*/bin")]


def _matching(pin: Pin, installed: dict[Path, str]) -> list[Path]:
    """Returns the folders of the first pinned version that is installed, the newest first."""
    versions = {folder: numbers(pin.tool, name) for folder, name in installed.items()}
    newest_first = sorted(installed, key=lambda folder: versions[folder], reverse=True)
    for version in pin.versions:
        single = Pin(pin.tool, (version,), pin.file)
        exact = [folder for folder in newest_first if installed[folder] == version]
        if found := exact or [one for one in newest_first if single.accepts(installed[one])]:
            return found
    return []
