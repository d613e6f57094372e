"""Lends the variables by which tools find their installations, such as JAVA_HOME."""

import os
import shutil
from pathlib import Path

from adapters.sandbox.lending import Loan, can_show, is_in_system

# For each variable, a path that its folder must have. So GRADLE_HOME=~/.gradle shows nothing.
_MARKS = {
    "JAVA_HOME": "bin/java",
    "GRAALVM_HOME": "bin/java",
    "GOROOT": "bin/go",
    "DOTNET_ROOT": "dotnet",
    "MAVEN_HOME": "bin/mvn",
    "M2_HOME": "bin/mvn",
    "GRADLE_HOME": "bin/gradle",
    "ANT_HOME": "bin/ant",
    "ANDROID_HOME": "platforms",
    "ANDROID_SDK_ROOT": "platforms",
    "ANDROID_NDK_HOME": "ndk-build",
    "FLUTTER_ROOT": "bin/flutter",
    "CUDA_HOME": "bin/nvcc",
    "CUDA_PATH": "bin/nvcc",
}
# These decide which version runs, so they must agree with the PATH. Each has its program, and a
# path that tells a whole installation from a folder such as /usr.
_FOLLOW_THE_PATH = {
    "JAVA_HOME": ("java", "release"),
    "GOROOT": ("go", "src/runtime"),
    "DOTNET_ROOT": ("dotnet", "host"),
}


def lend_tool_homes(loan: Loan, search_path: str) -> None:
    """Lends each variable that names a tool's installation, with that folder."""
    for name, mark in _MARKS.items():
        folder = _home(name, search_path)
        if folder and folder.is_absolute() and os.path.exists(folder / mark) and can_show(folder):
            loan.variables[name] = loan.show(folder)
    for name, value in os.environ.items():
        is_other_home = name.endswith(("_HOME", "_ROOT")) and name not in _MARKS
        if is_other_home and _is_visible_installation(Path(value), search_path):
            loan.variables.setdefault(name, value)


def _home(name: str, search_path: str) -> Path | None:
    """Returns the folder that a variable such as JAVA_HOME should name for a task.

    That is the server's value, unless the task's PATH has another version than the server's.
    """
    given = Path(os.environ[name]) if os.environ.get(name) else None
    if name not in _FOLLOW_THE_PATH or search_path == os.environ.get("PATH"):
        return given
    program, mark = _FOLLOW_THE_PATH[name]
    for_task = _real_program(program, search_path)
    for_server = _real_program(program, None)
    if not for_task or for_task == for_server:
        return given
    # The task's program is just the system's default, while someone chose the variable's value.
    if given and not for_server and is_in_system(for_task):
        return given
    return next((folder for folder in for_task.parents[:2] if os.path.exists(folder / mark)), None)


def _real_program(name: str, search_path: str | None) -> Path | None:
    found = shutil.which(name, path=search_path)
    return Path(os.path.realpath(found)) if found else None


def _is_visible_installation(folder: Path, search_path: str) -> bool:
    """Tells whether a folder has programs and libraries, and is in every sandbox anyway."""
    is_on_path = str(folder / "bin") in search_path.split(os.pathsep)
    is_visible = is_on_path or is_in_system(folder)
    return is_visible and all(os.path.isdir(folder / name) for name in ("bin", "lib"))
