"""Python projects: uv, Poetry, PDM, Pipenv and pip. Each gets a `.venv` in its own folder."""

import posixpath
import re
import shlex
from dataclasses import replace

from cli.detection import python_dependencies as dependencies
from cli.detection.files import Table, table
from cli.detection.folder import Folder
from cli.detection.project import Project, chain, quote_path
from cli.detection.python_dependencies import groups_for_tests, mentions_pytest
from cli.detection.python_tests import members_to_test_apart, own_tests, runner

_MODULE = "python -m pytest"
_PIP = ".venv/bin/pip install -q"
_TOOL_PACKAGES = {"pdm": "pdm 'hishel<2'"}  # PDM allows hishel 2, and fails with it
_COMPILES = re.compile(r"ext[_-]modules|cythonize|maturin|mesonpy|scikit.build|setuptools.rust")
_TEST_SCRIPT = re.compile(r"(.*/)?(scripts?|tools|bin|ci)/tests?\.py")
# Names that setuptools passes over when it looks for a project's one package.
_NOT_A_PACKAGE = re.compile(r"tests?|scripts|tools|bin|utils?|ci|setup|conftest|manage|noxfile")


def detect(folder: Folder) -> Project | None:
    pyproject = folder.document("pyproject.toml")
    tools = table(pyproject, "tool")
    if folder.has("uv.lock"):
        project = _uv(folder, pyproject)
    elif folder.has("poetry.lock") or "poetry" in tools:
        project = _poetry(folder, pyproject)
    elif folder.has("pdm.lock") or table(tools, "pdm", "dev-dependencies"):
        project = _pdm(folder, pyproject)
    elif folder.has("Pipfile"):
        project = _pipenv(folder)
    elif table(tools, "uv") or _is_application(folder, pyproject):
        project = _uv(folder, pyproject)
    elif _is_for_pip(folder, pyproject):
        project = _pip(folder, pyproject)
    else:
        return None
    is_workspace = "workspace" in table(tools, "uv")
    check = project.check if own_tests(folder, is_workspace) else None
    return replace(project, check=check, covers_subfolders=is_workspace)


def _uv(folder: Folder, pyproject: Table) -> Project:
    get, uv = _tool(folder, "uv")
    extras, groups = dependencies.extras_of(folder), table(pyproject, "dependency-groups")
    chosen_groups, chosen_extras = groups_for_tests(groups, extras)
    settings = table(pyproject, "tool", "uv")
    if "default-groups" not in settings:  # then uv installs `dev` by itself
        chosen_groups = [name for name in chosen_groups if name != "dev"]
    is_workspace = "workspace" in settings
    flags = ["--frozen"] if folder.has("uv.lock") else []
    if is_workspace:
        flags.append("--all-packages")
    flags += _flags("--extra", chosen_extras) + _flags("--group", chosen_groups)
    sync = " ".join([uv, "sync", *_with_ci_flags(folder, "uv sync", flags)])

    add_pytest = None if _declares_pytest(folder, "uv.lock") else f"{uv} pip install -q pytest"
    name = str(table(pyproject, "project").get("name"))
    rebuild = f"{sync} --inexact --reinstall-package {shlex.quote(name)}"
    check = f"{uv} run --no-sync {runner(folder, _pytest(folder, pyproject), is_workspace)}"
    if is_workspace and (members := members_to_test_apart(folder)):
        check = " && ".join(
            f"(cd {quote_path(one)} && {uv} run --no-sync {_MODULE})" for one in members
        )
    setup = rebuild if _compiles(folder) else None
    return Project("uv", chain(get, sync, add_pytest), setup, check)


def _poetry(folder: Folder, pyproject: Table) -> Project:
    get, poetry = _tool(folder, "poetry")
    own_groups = table(pyproject, "tool", "poetry", "group")
    groups = table(pyproject, "dependency-groups") | own_groups
    extras = table(pyproject, "tool", "poetry", "extras") | dependencies.extras_of(folder)
    chosen_groups, chosen_extras = groups_for_tests(groups, extras)
    optional = [name for name in chosen_groups if table(own_groups, name).get("optional")]
    flags = _flags("--with", optional) + _flags("--extras", chosen_extras)
    if _poetry_finds_no_package(folder, pyproject):
        flags.append("--no-root")
    install = " ".join([poetry, "install", *_with_ci_flags(folder, "poetry install", flags)])

    has_pytest = _declares_pytest(folder, "poetry.lock")
    add_pytest = None if has_pytest else f"{poetry} run pip install -q pytest"
    commands = chain(get, f"POETRY_VIRTUALENVS_IN_PROJECT=true {install}", add_pytest)
    builds = _compiles(folder) or "build" in table(pyproject, "tool", "poetry")
    setup = f"{poetry} install --only-root" if builds else None
    check = f"{poetry} run {runner(folder, _pytest(folder, pyproject))}"
    return Project("poetry", commands, setup, check)


def _pdm(folder: Folder, pyproject: Table) -> Project:
    get, pdm = _tool(folder, "pdm")
    # PDM installs every group of development dependencies by itself.
    groups = table(pyproject, "dependency-groups")
    groups = groups | table(pyproject, "tool", "pdm", "dev-dependencies")
    _, extras = groups_for_tests(groups, dependencies.extras_of(folder))
    flags = _with_ci_flags(folder, "pdm (?:install|sync)", _flags("-G", extras))
    install = " ".join([pdm, "install", *flags])
    add_pytest = None
    if not _declares_pytest(folder, "pdm.lock"):
        add_pytest = f"{pdm} run python -m ensurepip && {pdm} run python -m pip install -q pytest"
    setup = install if _compiles(folder) else None
    check = f"{pdm} run {runner(folder, _pytest(folder, pyproject))}"
    return Project("pdm", chain(get, install, add_pytest), setup, check)


def _pipenv(folder: Folder) -> Project:
    get, pipenv = _tool(folder, "pipenv")
    verb = "sync" if folder.has("Pipfile.lock") else "install"
    install = f"PIPENV_VENV_IN_PROJECT=1 {pipenv} {verb} --dev"
    pipfile = folder.document("Pipfile")
    has_pytest = mentions_pytest([pipfile.get("packages"), pipfile.get("dev-packages")])
    add_pytest = None if has_pytest else f"{pipenv} run pip install -q pytest"
    check = f"{pipenv} run {runner(folder, _MODULE)}"
    return Project("pipenv", chain(get, install, add_pytest), None, check)


def _pip(folder: Folder, pyproject: Table) -> Project:
    ci_files, ci_extras, ci_packages = dependencies.installed_by_ci(folder)
    files = list(dict.fromkeys(ci_files)) or dependencies.requirements_files(folder)
    from_files = [f"-r {quote_path(name)}" for name in files]
    groups, extras = groups_for_tests(
        table(pyproject, "dependency-groups"), dependencies.extras_of(folder)
    )
    others = []
    if _is_package(folder, pyproject):
        names = ",".join(dict.fromkeys(ci_extras or extras))
        others.append(f"-e {shlex.quote(f'.[{names}]' if names else '.')}")
    others += _flags("--group", groups)
    others += map(shlex.quote, dict.fromkeys([*ci_packages, "pytest"]))

    # Once one requirement has a hash, pip demands one of all the others in that command.
    has_hashes = any("--hash" in folder.text(name) for name in files)
    if has_hashes:
        batches = [[one] for one in from_files] + [others]
    elif files and _is_package(folder, pyproject):  # a file may pin a release of the package itself
        batches = [from_files, others]
    else:
        batches = [from_files + others]
    install = chain(
        "python3 -m venv .venv",
        ".venv/bin/pip install -qU pip" if groups else None,  # an old pip has no --group
        *(" ".join([_PIP, *batch]) for batch in batches),
    )
    setup = f"{_PIP} --no-deps -e ." if _compiles(folder) else None
    check = f".venv/bin/{runner(folder, 'python -m pytest -q')}"
    if table(pyproject, "project", "scripts") or "console_scripts" in _build_settings(folder):
        check = f'PATH="$PWD/.venv/bin:$PATH" {check}'  # tests may call the package's commands
    return Project("pip", install, setup, check, needs="python3")


def _pytest(folder: Folder, pyproject: Table) -> str:
    """Returns how to start pytest. Code that is not installed is found only by `python -m`."""
    tools = table(pyproject, "tool")
    switches = (("poetry", "package-mode"), ("pdm", "distribution"), ("uv", "package"))
    is_installed = (
        "build-system" in pyproject
        and all(table(tools, tool).get(key) is not False for tool, key in switches)
        and not ("poetry" in tools and _poetry_finds_no_package(folder, pyproject))
    )
    has_code_at_top = folder.find(r"(?!src/|tests?[/_]|.*_test\.py)\w+(/\w+)?\.py")
    return _MODULE if has_code_at_top and not is_installed else "pytest"


def _poetry_finds_no_package(folder: Folder, pyproject: Table) -> bool:
    """Tells whether Poetry would fail because no folder or module has the project's name."""
    settings = table(pyproject, "project") | table(pyproject, "tool", "poetry")
    if "name" not in settings or "packages" in settings or settings.get("package-mode") is False:
        return False
    module = re.escape(re.sub(r"[-.]", "_", str(settings["name"])))
    return not folder.find(rf"(?i)(src/)?{module}(\.py|/.*)")


def _tool(folder: Folder, name: str) -> tuple[str | None, str]:
    """Returns the command that puts a tool in HOME, if it is not on PATH, and how to call it."""
    if folder.program(name):
        return None, name
    install = f"~/{name}/bin/pip install -q {_TOOL_PACKAGES.get(name, name)}"
    return f"python3 -m venv ~/{name} && {install}", f"~/{name}/bin/{name}"


def _flags(option: str, names: list[str]) -> list[str]:
    return [f"{option} {shlex.quote(name)}" for name in names]


def _with_ci_flags(folder: Folder, command: str, flags: list[str]) -> list[str]:
    """Adds the options with which CI's command chooses extras and groups."""
    in_ci = folder.ci(f"{command}( .*)")
    choice = r"(?<= )(?:--all-(?:extras|groups|packages)|(?:--extras?|--group|--with|-E|-G)[ =]"
    choice += r"""(?:"[^"]*"|'[^']*'|\S+))"""
    flags = list(dict.fromkeys(flags + re.findall(choice, in_ci[1] if in_ci else "")))
    # A tool refuses to be given all of a kind, and also one of them.
    if "--all-extras" in flags:
        flags = [flag for flag in flags if not flag.startswith(("--extra", "-E"))]
    if "--all-groups" in flags:
        flags = [flag for flag in flags if not flag.startswith(("--group", "--with"))]
    return flags


def _declares_pytest(folder: Folder, lock_file: str) -> bool:
    if folder.text(lock_file).strip():
        return 'name = "pytest"' in folder.text(lock_file)
    return bool(re.search(r"""(?m)["']pytest\b|^pytest\b.*=""", folder.text("pyproject.toml")))


def _is_for_pip(folder: Folder, pyproject: Table) -> bool:
    if _is_package(folder, pyproject) or dependencies.requirements_files(folder):
        return True
    # Tests alone, with no manifest. A script that starts another language's tests is not one.
    tests = [name for name in own_tests(folder) if not _TEST_SCRIPT.fullmatch(name)]
    return not folder.path and bool(tests)


def _is_package(folder: Folder, pyproject: Table) -> bool:
    if "build-system" in pyproject or folder.has("setup.py"):
        return True
    return "project" in pyproject and not _has_several_packages(folder, pyproject)


def _is_application(folder: Folder, pyproject: Table) -> bool:
    """Tells whether pyproject.toml lists the dependencies of something that pip cannot build."""
    has_dependencies = bool(table(pyproject, "project").get("dependencies"))
    return has_dependencies and not _is_package(folder, pyproject)


def _has_several_packages(folder: Folder, pyproject: Table) -> bool:
    """Tells whether setuptools would refuse to guess what belongs in the package."""
    if table(pyproject, "tool", "setuptools") or folder.find(r"src/.*\.py"):
        return False
    packages = {name.partition("/")[0] for name in folder.find(r"\w+/.*")}
    modules = {posixpath.splitext(name)[0] for name in folder.find(r"\w+\.py")}
    for names in (packages, modules):
        if own := [name for name in names if not _NOT_A_PACKAGE.fullmatch(name)]:
            return len(own) > 1
    return False


def _compiles(folder: Folder) -> bool:
    """Tells whether installing the package builds code, which must follow each change."""
    return bool(_COMPILES.search(_build_settings(folder)))


def _build_settings(folder: Folder) -> str:
    return "\n".join(map(folder.text, ("pyproject.toml", "setup.py", "setup.cfg")))
