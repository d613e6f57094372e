"""Projects that CMake, Meson or Make builds."""

import re

from cli.detection.folder import Folder
from cli.detection.project import Project

_CMAKE_TESTS = re.compile(r"(?i)enable_testing|include\s*\(\s*CTest|add_test|_discover_tests")
# An option such as `option(FOO_BUILD_TESTS "..." OFF)`, which leaves the tests out by default.
_CMAKE_TEST_OPTION = re.compile(
    r"""(?i)\boption\s*\(\s*((?:\w+_)?TEST(?:S|ING)?)\s+"[^"]*"\s*(?:OFF\s*)?\)"""
)


def detect(folder: Folder) -> Project | None:
    """Proposes to build in the check, so that a broken build is the agent's to mend."""
    if folder.has("CMakeLists.txt"):
        lists = "\n".join(map(folder.text, folder.find(r"(.*/)?CMakeLists\.txt")))
        options = _CMAKE_TEST_OPTION.findall(folder.text("CMakeLists.txt"))[:1]
        setup = " ".join(["cmake -S . -B build", *(f"-D{name}=ON" for name in options)])
        check = "cmake --build build"
        if _CMAKE_TESTS.search(lists):
            check += " && ctest --test-dir build --output-on-failure --no-tests=error"
        elif make := detect_make(folder):
            return make
        return Project("cmake", None, setup, check, needs="cmake")
    if folder.has("meson.build"):
        return Project("meson", None, "meson setup build", "meson test -C build", needs="meson")
    if folder.has("configure.ac") and folder.has("Makefile.am"):
        setup = "./configure" if folder.has("configure") else "autoreconf -i && ./configure"
        return Project("autotools", None, setup, "make check", needs="make")
    return None


def detect_make(folder: Folder) -> Project | None:
    """Returns a project whose check is the Makefile's target for tests, if there is one."""
    makefile = folder.text("GNUmakefile") or folder.text("Makefile") or folder.text("makefile")
    rules = re.findall(r"(?m)^(\w[\w -]*?) *::?(?![:=])", makefile)
    targets = {target for rule in rules for target in rule.split()}
    in_ci = [command[1] for command in folder.all_ci(r"make ([\w-]*(?:test|check)[\w-]*)")]
    target = next((name for name in (*in_ci, "test", "tests", "check") if name in targets), None)
    return Project("make", None, None, f"make {target}", needs="make") if target else None
