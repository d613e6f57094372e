"""Writes a shell script that asks tools for their versions, and reads its output."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

_MARK = "shiftboss-version"
_VERSION = r"(\d+(?:\.\d+)+[\w.+-]*)"


class _Question(NamedTuple):
    """How to ask a tool. The pattern must not match a version manager's warning."""

    command: str
    pattern: str = rf"^v?{_VERSION}$"


_QUESTIONS = {
    "node": _Question("node --version"),
    "npm": _Question("npm --version"),
    "pnpm": _Question("pnpm --version"),
    "yarn": _Question("yarn --version"),
    "bun": _Question("bun --version"),
    "deno": _Question("deno --version", rf"^deno {_VERSION}"),
    "python": _Question("python --version || python3 --version", rf"^Python {_VERSION}"),
    "uv": _Question("uv --version", rf"^uv {_VERSION}"),
    "ruby": _Question("ruby --version", rf"^ruby {_VERSION}"),
    "go": _Question("go version", rf"^go version go{_VERSION}"),
    "rust": _Question("rustc --version", rf"^rustc {_VERSION}"),
    "java": _Question("java -version", r'^\w+ version "([\w.+-]+)"'),
    "maven": _Question("mvn --batch-mode --version", rf"Apache Maven {_VERSION}"),
    "gradle": _Question("gradle --version", rf"^Gradle {_VERSION}"),
    "dotnet": _Question("dotnet --version"),
    "php": _Question("php --version", rf"^PHP {_VERSION}"),
    "elixir": _Question("elixir --version", rf"^Elixir {_VERSION}"),
    "zig": _Question("zig version"),
}
KNOWN_TOOLS = tuple(_QUESTIONS)

# A project's commands use its virtual environment, whichever Python is on PATH.
PROJECTS_PYTHON = (
    ".venv/bin/python --version || venv/bin/python --version"
    ' || { test -f uv.lock && "$(uv python find)" --version; }'
    f" || {_QUESTIONS['python'].command}"
)


def _question(tool: str) -> _Question:
    # Any other tool gets the usual flag, and only its standard output counts.
    return _QUESTIONS.get(tool) or _Question(f"{tool} --version 2>/dev/null", _VERSION)


def script_for(tools: Iterable[str], commands: Mapping[str, str] | None = None) -> str:
    """Returns a script that asks all the tools at once. `commands` replaces a tool's usual one."""
    lines = ["export COREPACK_ENABLE_AUTO_PIN=0"]  # or else corepack may edit package.json
    for tool in tools:
        command = (commands or {}).get(tool) or _question(tool).command
        show = f"""printf '%s\\n' "$answer" | head -n 20 | sed 's/^/{_MARK} {tool} /'"""
        lines.append(f"{{ answer=$({{ {command}; }} 2>&1 </dev/null) && {show}; }} &")
    return "\n".join([*lines, "wait"])


def versions_in(output: str) -> dict[str, str]:
    """Returns the version of each tool that answered the script."""
    versions: dict[str, str] = {}
    for tool, line in re.findall(rf"^{_MARK} (\S+) (.*)$", output, re.MULTILINE):
        if match := re.search(_question(tool).pattern, line.strip()):
            versions.setdefault(tool, match[1][:60])
    return versions
