"""Parses the files in which a project pins its tools' versions, and compares versions to a pin."""

import json
import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Versions = dict[str, list[str]]  # by tool. Any after the first are fallbacks.

PIN_NOT_USED = "A pinned version is not used"  # how each notice about a pin starts

_OTHER_NAMES = {"nodejs": "node", "golang": "go", "dotnet-core": "dotnet"}
_NODE_LTS = {
    "argon": 4,
    "boron": 6,
    "carbon": 8,
    "dubnium": 10,
    "erbium": 12,
    "fermium": 14,
    "gallium": 16,
    "hydrogen": 18,
    "iron": 20,
    "jod": 22,
    "krypton": 24,
}
_MOST_PINS = 30  # tools in a file, and versions of a tool
_RUST_CHANNELS = ("stable", "beta", "nightly")
_NUMBERED = re.compile(
    r"(?:prefix:|latest:|(?:ruby|c?python|node|go)[-@]?)?v?(\d{1,9}(?:\.\d{1,9})*)", re.IGNORECASE
)
# A pin goes into a shell command and a prompt, so it must be a plain word.
_PROGRAM = re.compile(r"[a-z0-9][a-z0-9_.-]{0,40}")
_WORD = re.compile(r"[\w.+*/:@-]{1,60}")


@dataclass(frozen=True)
class Pin:
    """The versions of one tool that a file asks for."""

    tool: str
    versions: tuple[str, ...]
    file: str

    @property
    def is_definite(self) -> bool:
        """Whether it names versions that can be compared, unlike `latest` or `system`."""
        return all(
            numbers(self.tool, version) or self._channel(version) for version in self.versions
        )

    def accepts(self, found: str) -> bool:
        """Tells whether a version is one of those pinned. `20` accepts `20.1.0`."""
        return any(self._matches(pinned, found) for pinned in self.versions)

    def _matches(self, pinned: str, found: str) -> bool:
        if channel := self._channel(pinned):
            return channel == next((name for name in _RUST_CHANNELS if name in found), "stable")
        wanted = numbers(self.tool, pinned)
        # Java reports 21.0.0 as 21.
        padded = (*numbers(self.tool, found), 0, 0)
        return bool(wanted) and padded[: len(wanted)] == wanted

    def _channel(self, version: str) -> str | None:
        name = version.partition("-")[0]
        return name if self.tool == "rust" and name in _RUST_CHANNELS else None


def numbers(tool: str, version: str) -> tuple[int, ...]:
    """Returns the numbers of a version, or none if it is only a name."""
    if tool == "java":
        return _java_numbers(version)
    codename = version.lower().removeprefix("lts/").removeprefix("lts-")
    if tool == "node" and codename in _NODE_LTS:
        return (_NODE_LTS[codename],)
    match = _NUMBERED.match(version)
    return tuple(map(int, match[1].split("."))) if match else ()


def _java_numbers(version: str) -> tuple[int, ...]:
    """Reads `temurin-17.0.9+9`, `1.8.0_392` and the like."""
    match = re.search(r"java(\d{1,9})", version) or re.search(
        r"(?:^|-)(?:1\.)?(\d{1,9}(?:[._]\d{1,9})*)", version
    )
    found = tuple(map(int, re.split("[._]", match[1]))) if match else ()
    # In `zulu-17.46.19`, only the first number is Java's. The others are the vendor's.
    return found[:3] if found[1:2] == (0,) else found[:1]


def parse_pins(file: str, text: str) -> list[Pin]:
    """Returns the pins in one of `PIN_FILES`. Raises ValueError if the text is malformed."""
    name = max((name for name in PIN_FILES if f"/{file}".endswith(f"/{name}")), key=len)
    pins = []
    for written, versions in list(PIN_FILES[name](text).items())[:_MOST_PINS]:
        # For mise, a name can start with where the tool comes from: `aqua:owner/tool`.
        tool = re.split("[:/]", written.lower())[-1]
        if _PROGRAM.fullmatch(tool) and versions and all(map(_WORD.fullmatch, versions)):
            pins.append(Pin(_OTHER_NAMES.get(tool, tool), tuple(versions[:_MOST_PINS]), file))
    return pins


def _lines(text: str) -> list[list[str]]:
    """Returns the words of each line that has any, without comments."""
    return [words for line in text.splitlines() if (words := line.partition("#")[0].split())]


def _table(document: Any, key: str) -> dict[str, Any]:
    table = document.get(key) if isinstance(document, dict) else None
    return table if isinstance(table, dict) else {}


def tool_versions(text: str) -> Versions:
    """Parses a `.tool-versions` file."""
    return {tool: versions for tool, *versions in _lines(text)}


def mise_versions(text: str) -> Versions:
    """Parses the `[tools]` of a mise config, and leaves out each tool's options."""
    found = {}
    for tool, value in _table(tomllib.loads(text), "tools").items():
        entries = value if isinstance(value, list) else [value]
        versions = (one.get("version") if isinstance(one, dict) else one for one in entries)
        found[tool] = [word for version in versions if version for word in str(version).split()]
    return found


def _only(tool: str) -> Callable[[str], Versions]:
    """Returns a parser of a file that holds nothing but one tool's versions."""

    def parse(text: str) -> Versions:
        lines = [words for words in _lines(text) if "=" not in "".join(words)]  # not `key=value`
        return {tool: [words[0] for words in lines]}

    return parse


def _rust_toolchain(text: str) -> Versions:
    if "=" not in text:  # the older form, which is only a name
        return _only("rust")(text)
    return {"rust": str(_table(tomllib.loads(text), "toolchain").get("channel", "")).split()}


def _sdkmanrc(text: str) -> Versions:
    return tool_versions(text.replace("=", " "))


def _volta(text: str) -> Versions:
    pinned = _table(json.loads(text), "volta") if '"volta"' in text else {}
    return {tool: [str(pinned[tool])] for tool in ("node", "npm", "pnpm", "yarn") if tool in pinned}


# Where two of these pin the same tool, the earlier one holds.
PIN_FILES: dict[str, Callable[[str], Versions]] = {
    "mise.toml": mise_versions,
    ".mise.toml": mise_versions,
    "mise/config.toml": mise_versions,
    ".mise/config.toml": mise_versions,
    ".config/mise.toml": mise_versions,
    ".config/mise/config.toml": mise_versions,
    ".tool-versions": tool_versions,
    "package.json": _volta,
    ".nvmrc": _only("node"),
    ".node-version": _only("node"),
    ".python-version": _only("python"),
    ".ruby-version": _only("ruby"),
    ".go-version": _only("go"),
    ".bun-version": _only("bun"),
    ".sdkmanrc": _sdkmanrc,
    ".java-version": _only("java"),
    "rust-toolchain": _rust_toolchain,
    "rust-toolchain.toml": _rust_toolchain,
}
