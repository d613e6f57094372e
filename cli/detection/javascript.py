"""JavaScript and TypeScript projects: those with a package.json, their workspaces, and Deno's."""

import posixpath
import re
from fnmatch import fnmatchcase

from cli.detection.ci import is_static_check
from cli.detection.files import Table, strings, table
from cli.detection.folder import Folder
from cli.detection.node_managers import LOCK_FILES, Manager, manager_of
from cli.detection.project import Project, chain, quote_path

_TEST_SCRIPTS = ("test", "test:unit", "test:ci", "tests", "unit")
_TEST_FILE = r"(.*[/._])?(test|spec)\.[cm]?[jt]sx?"
_RUNNERS = {"vitest": "vitest run", "jest": "jest", "mocha": "mocha"}
_BUILD_OUTPUT = re.compile(r"\b(dist|build|out)/")
# The script that `npm init` writes, and tests that need a browser and a running application.
_NO_CHECK = re.compile(r"no test specified|^((npx|bunx) )?(playwright test|cypress (run|open))")
_DELEGATES = re.compile(r"(npm|pnpm|yarn|bun)\b.*(--filter|workspaces?| -r| -w)\b[^&;]* test$")
_GENERATES = re.compile(r"\b(build|tsc|tsup|tshy|rollup|generate|codegen|compile)\b")


def detect(folder: Folder) -> Project | None:
    if folder.has("deno.json", "deno.jsonc", "deno.lock") and not folder.has(*LOCK_FILES):
        return _deno(folder)
    if not folder.has("package.json"):
        return None
    package = folder.document("package.json")
    manager = manager_of(folder, package)
    members = _members(folder, package)
    return Project(
        manager.name,
        manager.install,
        _setup(folder, package, manager, members),
        _check(folder, package, manager, members),
        needs="bun" if manager.name == "bun" else "node",
        covers_subfolders=bool(members),
        separate_folders=_separate_folders(folder, members),
    )


def _deno(folder: Folder) -> Project:
    settings = folder.document("deno.json") or folder.document("deno.jsonc")
    tasks = table(settings, "tasks") | table(folder.document("package.json"), "scripts")
    check = None
    if "test" in tasks:
        check = "deno task test"
    elif folder.find(_TEST_FILE):
        check = folder.ci_or(r"deno test( .*)?", "deno test --allow-all")
    return Project("deno", "deno install", None, check, needs="deno")


def _members(folder: Folder, package: Table) -> dict[str, Table]:
    """Returns the package.json of each member of the workspace, by the member's folder."""
    listed = table(package, "workspaces").get("packages") or package.get("workspaces")
    listed = listed or folder.document("pnpm-workspace.yaml").get("packages")
    patterns = [posixpath.normpath(pattern) for pattern in strings(listed)]
    return {
        name: folder.document(f"{name}/package.json")
        for name in map(posixpath.dirname, folder.find_all(r".+/package\.json"))
        if any(_matches(name, pattern) for pattern in patterns)
        and not any(_matches(name, pattern[1:]) for pattern in patterns if pattern[0] == "!")
    }


def _separate_folders(folder: Folder, members: dict[str, Table]) -> tuple[str, ...]:
    """Returns the folders that have their own lock file and are not members of the workspace."""
    lock_files = folder.find(rf".+/({'|'.join(map(re.escape, LOCK_FILES))})")
    locked = map(posixpath.dirname, lock_files)
    return tuple(posixpath.join(folder.path, name) for name in locked if name not in members)


def _matches(name: str, pattern: str) -> bool:
    same_depth = name.count("/") == pattern.count("/")
    return fnmatchcase(name, pattern) and (same_depth or "**" in pattern)


def _script(package: Table, name: str) -> str:
    """Returns a script's text, or "" if it is missing or cannot serve as a check."""
    text = str(table(package, "scripts").get(name) or "")
    return "" if _NO_CHECK.search(text) else text


def _check(
    folder: Folder, package: Table, manager: Manager, members: dict[str, Table]
) -> str | None:
    """Returns the project's own test script, else its members' scripts, else a test runner."""
    in_members = _in_members(members, manager, "test")
    # A script that only calls the members' scripts is a check only if one of those is.
    calls_no_check = members and not in_members and _DELEGATES.match(_script(package, "test"))
    own = None if calls_no_check else _own_check(folder, package, manager)
    return own or in_members or _runner(folder, package, manager)


def _own_check(folder: Folder, package: Table, manager: Manager) -> str | None:
    """Returns the command for the test script that CI runs, or else for the usual one."""
    script = r"(?:npm|pnpm|yarn|bun)(?: run)? (test(?![\w:-]*(?:e2e|watch))[\w:-]*)(?: .*)?"
    in_ci = [command[1] for command in folder.all_ci(script) if not is_static_check(command[1])]
    usual_in_ci = [name for name in _TEST_SCRIPTS if name in in_ci]
    names = [*usual_in_ci, *in_ci, *_TEST_SCRIPTS]
    name = next((name for name in names if _script(package, name)), None)
    if name is None:
        return None
    command, text = manager.run(name), _script(package, name)
    if re.search(r"(react-scripts|craco|react-app-rewired) test", text):  # or it would watch
        return f"CI=true {command}"
    if re.fullmatch(r"ng test|.*\b(jest|vitest)\b[^&|;]* --watch(All)?", text):
        flag = "--watchAll=false" if text.endswith("All") else "--watch=false"
        return f"{command} -- {flag}" if manager.name == "npm" else f"{command} {flag}"
    return command


def _in_members(members: dict[str, Table], manager: Manager, script: str) -> str | None:
    """Returns the command that runs a script in each member of the workspace that has it."""
    having = [name for name in _dependencies_first(members) if _script(members[name], script)]
    if not having:
        return None
    # A script that is no check must not run, and npm runs members in the order of their names.
    has_stub = sum(script in table(one, "scripts") for one in members.values()) > len(having)
    needs_order = script == "build" and manager.name == "npm"
    at_once = None if has_stub or needs_order else manager.run_in_workspaces(script)
    return at_once or chain(*(f"(cd {quote_path(one)} && {manager.run(script)})" for one in having))


def _dependencies_first(members: dict[str, Table]) -> list[str]:
    """Returns the members' folders, each after the members that it depends on."""
    folders = {str(package.get("name")): name for name, package in members.items()}
    ordered: list[str] = []
    seen = set()

    def visit(name: str) -> None:
        if name not in seen:
            seen.add(name)
            for dependency in sorted(folders.keys() & _dependencies(members[name])):
                visit(folders[dependency])
            ordered.append(name)

    for name in members:
        visit(name)
    return ordered


def _dependencies(package: Table) -> Table:
    return table(package, "dependencies") | table(package, "devDependencies")


def _runner(folder: Folder, package: Table, manager: Manager) -> str | None:
    """Returns the command for a project that has tests, but no script for them."""
    if not folder.find(_TEST_FILE):
        return None
    for name, command in _RUNNERS.items():
        if name in _dependencies(package):
            return f"{'npx' if manager.name == 'npm' else manager.program} {command}"
    is_for_browser = folder.find(r"(.*/)?(playwright|cypress)\.config\.\w+")
    return "bun test" if manager.name == "bun" and not is_for_browser else None


def _setup(
    folder: Folder, package: Table, manager: Manager, members: dict[str, Table]
) -> str | None:
    """Returns the command that makes what the tests need from the sources, if anything."""
    # An install runs these too, but only on the sources of the commit that it was made for.
    hooks = [one for one in ("postinstall", "prepare") if _GENERATES.search(_script(package, one))]
    commands: list[str | None] = [manager.run(hook) for hook in hooks]
    before_tests = " ".join(_script(package, name) for name in (*hooks, "pretest", "test"))
    builds_anyway = re.search(r"(?<![/\w])(build|turbo|nx)(?![/\w])", before_tests)
    if not builds_anyway and _needs_build(folder, package, members):
        has_script = _script(package, "build")
        commands.append(
            manager.run("build") if has_script else _in_members(members, manager, "build")
        )
    return chain(*commands)


def _needs_build(folder: Folder, package: Table, members: dict[str, Table]) -> bool:
    if _BUILD_OUTPUT.search(_script(package, "test")) or _ci_builds_first(folder):
        return True
    imported = {name for member in members.values() for name in _dependencies(member)}
    return any(
        _BUILD_OUTPUT.search(str([member.get("main"), member.get("exports")]))
        for member in members.values()
        if str(member.get("name")) in imported
    )


def _ci_builds_first(folder: Folder) -> bool:
    steps = folder.all_ci(r"(?:npm|pnpm|yarn|bun)(?: run)? (build|test[\w:-]*)(?: .*)?")
    return len(steps) > 1 and steps[0][1] == "build"
