"""Chooses a JavaScript project's package manager: npm, pnpm, Yarn or Bun."""

import os
import re
from dataclasses import dataclass

from cli.detection.files import Table
from cli.detection.folder import Folder

LOCK_FILES = {
    "bun.lock": "bun",
    "bun.lockb": "bun",
    "pnpm-lock.yaml": "pnpm",
    "yarn.lock": "yarn",
    "package-lock.json": "npm",
    "npm-shrinkwrap.json": "npm",
}
_SETTINGS_FILES = {"pnpm-workspace.yaml": "pnpm", ".yarnrc.yml": "yarn", "bunfig.toml": "bun"}
_PNPM_BY_LOCK_VERSION = {"5": "7", "6": "8", "9": "10"}
# The options in CI's command without which an install can fail.
_CI_OPTIONS = re.compile(r"--(?:legacy-peer-deps|force|ignore-scripts|ignore-engines)\b")


@dataclass(frozen=True)
class Manager:
    """A package manager, and how a project's commands call it."""

    name: str
    install: str
    program: str  # what a command starts with

    def run(self, script: str) -> str:
        """Returns the command that runs a script of package.json."""
        if script == "test" and self.name != "bun":  # `bun test` is Bun's own runner
            return f"{self.program} test"
        return f"{self.program} run {script}"

    def run_in_workspaces(self, script: str) -> str | None:
        """Returns the command that runs a script in each member that has it, if there is one."""
        arguments = {
            "npm": f"run {script} --workspaces --if-present",
            "pnpm": f"-r run {script}",
            "bun": f"run --filter '*' {script}",
        }.get(self.name)
        return arguments and f"{self.program} {arguments}"


def manager_of(folder: Folder, package: Table) -> Manager:
    """Returns the manager that package.json names, or else the one that the other files show."""
    pinned = re.match(r"(npm|pnpm|yarn|bun)@(\d[\w.-]*)", str(package.get("packageManager")))
    locked = [name for file, name in LOCK_FILES.items() if folder.has(file)]
    configured = [name for file, name in _SETTINGS_FILES.items() if folder.has(file)]
    in_ci = [name for name in locked if folder.ci(f"{name} (ci|install).*")]
    name = pinned[1] if pinned else [*in_ci, *locked, *configured, "npm"][0]
    version = pinned[2] if pinned else ""

    is_berry = name == "yarn" and _is_berry(folder, version)
    arguments = _install_arguments(name, name in locked, is_berry)
    if command := folder.ci(f"{name} (?:ci|install|i)( .*)"):
        arguments = " ".join([arguments, *_CI_OPTIONS.findall(command[1])])
    to_fetch = _package_to_fetch(folder, name, version, is_berry)
    if not to_fetch:
        return Manager(name, f"{name} {arguments}", name)
    program = f'PATH="$HOME/{name}/bin:$PATH" {name}'  # scripts call it by name too
    install = f"npm install -g --prefix ~/{name} {to_fetch} && {program} {arguments}"
    return Manager(name, install, program)


def _is_berry(folder: Folder, version: str) -> bool:
    if version:
        return not version.startswith("1.")
    return folder.has(".yarnrc.yml") or "__metadata:" in folder.text("yarn.lock")


def _install_arguments(name: str, is_locked: bool, is_berry: bool) -> str:
    if name == "npm":
        return "ci" if is_locked else "install --no-package-lock"
    if not is_locked:
        return "install"
    return "install --immutable" if is_berry else "install --frozen-lockfile"


def _package_to_fetch(folder: Folder, name: str, version: str, is_berry: bool) -> str | None:
    """Returns the npm package of pnpm or Yarn, if PATH has none that can serve this project."""
    found = folder.program(name)
    if name == "pnpm" and not found:
        lock = re.match(r"lockfileVersion: '?(\d+)", folder.text("pnpm-lock.yaml"))
        return f"pnpm@{version or _PNPM_BY_LOCK_VERSION.get(lock[1] if lock else '', '10')}"
    if name != "yarn":
        return None
    # Any Yarn hands over to a release that is in the repo. Only Corepack's fetches one.
    if not is_berry or "yarnPath" in folder.text(".yarnrc.yml"):
        return None if found else "yarn@1"
    if found and version and "corepack" in os.path.realpath(found):
        return None
    return f"@yarnpkg/cli-dist@{version or 4}"
