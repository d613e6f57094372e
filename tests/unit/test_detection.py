"""What `init` proposes for each kind of project."""

import json
import shutil
import subprocess

import pytest

from cli.detection.proposal import propose
from domain.task.recipe import read_recipe
from tests.support.repos import Repo
from tests.support.runners import node

GIT = shutil.which("git")
VENV = "python3 -m venv .venv && .venv/bin/pip install -q"
PYTEST = ".venv/bin/python -m pytest -q"
GEMS = "bundle config set --global path ~/gems && bundle install"
TESTS = {"tests/test_a.py": ""}
LOCKED_PYTEST = 'name = "pytest"'


def package(**fields):
    return json.dumps(fields)


NODE = {"package.json": package(scripts={"test": "jest"})}
MEMBER = {"packages/a/package.json": NODE["package.json"]}


def workflow(*commands, job="test"):
    steps = [{"run": command} for command in commands]
    return {".github/workflows/ci.yml": json.dumps({"jobs": {job: {"steps": steps}}})}


class Machine:
    """A PATH of stand-in programs, and a folder for a project."""

    def __init__(self, folder):
        self.bin, self.project = folder / "bin", folder / "project"
        self.bin.mkdir()
        (self.bin / "git").symlink_to(GIT)

    def add(self, *programs, status=0):
        for name in programs:
            (self.bin / name).write_text(f"#!/bin/sh\nexit {status}\n")
            (self.bin / name).chmod(0o755)

    def propose(self, files):
        Repo(self.project).write(files)
        return propose(self.project)

    def recipe(self, files):
        return read_recipe(self.propose(files).text.encode(), "The proposal")


@pytest.fixture
def machine(tmp_path, monkeypatch):
    machine = Machine(tmp_path)
    monkeypatch.setenv("PATH", str(machine.bin))
    return machine


# Each has the files, the install command, and the checks.
PROJECTS = {
    "tests alone": (TESTS, f"{VENV} pytest", PYTEST),
    "an extra of any name": (
        {"pyproject.toml": '[project.optional-dependencies]\nqa = ["pytest>=8"]', **TESTS},
        f"{VENV} -e '.[qa]' pytest",
        PYTEST,
    ),
    "setup.cfg": (
        {"setup.py": "", "setup.cfg": "[options.extras_require]\nci =\n  pytest", **TESTS},
        f"{VENV} -e '.[ci]' pytest",
        PYTEST,
    ),
    "setup.py": (
        {"setup.py": "setup(extras_require={'a': ['b'], 'ci': ['pytest']})", **TESTS},
        f"{VENV} -e '.[ci]' pytest",
        PYTEST,
    ),
    "requirements": (
        dict.fromkeys(("requirements.txt", "requirements/test.txt", "requirements-gpu.txt"), "")
        | TESTS,
        f"{VENV} -r requirements.txt -r requirements/test.txt pytest",
        PYTEST,
    ),
    "requirements that are pinned apart": (
        {"requirements/dev.txt": "pytest==7", "requirements/tests.txt": "pytest==8", "setup.py": ""}
        | TESTS,
        f"{VENV} -r requirements/tests.txt && .venv/bin/pip install -q -e . pytest",
        PYTEST,
    ),
    "hashes": (
        {"requirements.txt": "a==1 --hash=sha256:0", **TESTS},
        f"{VENV} -r requirements.txt && .venv/bin/pip install -q pytest",
        PYTEST,
    ),
    "Django": (
        {"requirements.txt": "", "manage.py": "", "shop/tests.py": ""},
        f"{VENV} -r requirements.txt pytest",
        ".venv/bin/python manage.py test",
    ),
    "uv": (
        {
            "pyproject.toml": '[dependency-groups]\ndev = ["ruff"]\nqa = ["pytest"]',
            "uv.lock": LOCKED_PYTEST,
            **TESTS,
        },
        "uv sync --frozen --group qa",
        "uv run --no-sync pytest",
    ),
    "a uv workspace": (
        {
            "pyproject.toml": "[tool.uv.workspace]",
            "uv.lock": "",
            "libs/a/pyproject.toml": "[project]",
            "libs/a/test_a.py": "",
        },
        "uv sync --frozen --all-packages && uv pip install -q pytest",
        "(cd libs/a && uv run --no-sync python -m pytest)",
    ),
    "an application that pip cannot build": (
        {"pyproject.toml": 'project.dependencies = ["pytest"]', "a/a.py": "", "b/b.py": ""} | TESTS,
        "uv sync",
        "uv run --no-sync python -m pytest",
    ),
    "a Poetry application": (
        {"pyproject.toml": 'tool.poetry.name = "a"', "poetry.lock": LOCKED_PYTEST, "app/b.py": ""}
        | TESTS,
        "POETRY_VIRTUALENVS_IN_PROJECT=true poetry install --no-root",
        "poetry run python -m pytest",
    ),
    "Poetry": (
        {
            "pyproject.toml": "[tool.poetry.group.qa]\noptional = true\n"
            '[tool.poetry.group.qa.dependencies]\npytest = "*"',
            **TESTS,
        },
        "POETRY_VIRTUALENVS_IN_PROJECT=true poetry install --with qa",
        "poetry run pytest",
    ),
    "PDM": ({"pdm.lock": LOCKED_PYTEST, **TESTS}, "pdm install", "pdm run pytest"),
    "Pipenv": (
        {"Pipfile": '[dev-packages]\npytest = "*"', "Pipfile.lock": "", **TESTS},
        "PIPENV_VENV_IN_PROJECT=1 pipenv sync --dev",
        "pipenv run python -m pytest",
    ),
    "Yarn": (NODE | {"yarn.lock": ""}, "yarn install --frozen-lockfile", "yarn test"),
    "Yarn Berry": (
        NODE | {"yarn.lock": "__metadata:", ".yarnrc.yml": "yarnPath: a"},
        "yarn install --immutable",
        "yarn test",
    ),
    "Bun's script": (NODE | {"bun.lockb": ""}, "bun install --frozen-lockfile", "bun run test"),
    "Bun's runner": (
        {"package.json": "{}", "bun.lock": "", "a.test.ts": ""},
        "bun install --frozen-lockfile",
        "bun test",
    ),
    "Deno": ({"deno.jsonc": '{"tasks": {"test": ""},} // a'}, "deno install", "deno task test"),
    "a script that watches": (
        {"package.json": package(scripts={"test": "react-scripts test"})},
        "npm install --no-package-lock",
        "CI=true npm test",
    ),
    "npm workspaces": (
        {"package.json": package(workspaces=["packages/*"]), "package-lock.json": "", **MEMBER},
        "npm ci",
        "npm run test --workspaces --if-present",
    ),
    "a member with npm's stub": (
        {
            "package.json": package(workspaces=["packages/*"]),
            "packages/b/package.json": package(scripts={"test": "echo no test specified"}),
            **MEMBER,
        },
        "npm install --no-package-lock",
        "(cd packages/a && npm test)",
    ),
    "a stub in a member that is named like docs": (
        {
            "package.json": package(workspaces=["packages/*"]),
            "packages/docs/package.json": package(scripts={"test": "echo no test specified"}),
            "packages/build/package.json": NODE["package.json"],
            **MEMBER,
        },
        "npm install --no-package-lock",
        "(cd packages/a && npm test) && (cd packages/build && npm test)",
    ),
    "a project with its own lock file beside a workspace's members": (
        {
            "package.json": package(workspaces=["packages/*"]),
            "package-lock.json": "",
            "packages/a/package-lock.json": "",
            "server/package.json": NODE["package.json"],
            "server/package-lock.json": "",
            **MEMBER,
        },
        "npm ci && (cd server && npm ci)",
        "npm run test --workspaces --if-present",
        "cd server && npm test",
    ),
    "a script named test.py, which makes no Python project": (
        NODE | {"scripts/test.py": ""},
        "npm install --no-package-lock",
        "npm test",
    ),
    "a Gradle task that CI leaves out": (
        {"build.gradle": ""} | workflow("./gradlew check -x integrationTest"),
        "gradle dependencies -q --no-daemon",
        "gradle check --no-daemon",
    ),
    "a GitLab pipeline with a header": (
        {".gitlab-ci.yml": "spec: {inputs: {}}\n---\nunit: {script: [zig build test]}"},
        None,
        "zig build test",
    ),
    "a here-document in CI": (
        workflow("cat > a.sh <<-'END'\nmake test\nEND\nzig build test"),
        None,
        "zig build test",
    ),
    "tests that need a browser": (
        {
            "package.json": package(workspaces=["web"], scripts={"test": "npm -w web test"}),
            "web/package.json": package(scripts={"test": "playwright test"}),
            "Makefile": "test:",
        },
        "npm install --no-package-lock",
        "make test",
    ),
    "pnpm workspaces": (
        {"package.json": "{}", "pnpm-workspace.yaml": "packages: ['packages/**']", **MEMBER},
        "pnpm install",
        "pnpm -r run test",
    ),
    "a Cargo workspace": (
        {"Cargo.toml": "[workspace]", "crates/a/Cargo.toml": ""},
        "cargo fetch",
        "cargo test --workspace",
    ),
    "Go modules": (
        {"go.mod": "", "api/go.mod": "", "api/a_test.go": "", "tools/go.mod": ""},
        "go mod download && (cd api && go mod download)",
        "go test ./...",
        "cd api && go test ./...",
    ),
    "Maven": (
        {"pom.xml": "", "a/pom.xml": ""},
        "mvn -B -q dependency:go-offline --fail-never",
        "mvn -B test",
    ),
    "Maven's wrapper": (
        {"pom.xml": "", "mvnw": ""},
        "sh ./mvnw -B -q dependency:go-offline --fail-never",
        "sh ./mvnw -B test",
    ),
    "Gradle": (
        {"settings.gradle.kts": "", "app/build.gradle.kts": ""},
        "gradle dependencies -q --no-daemon",
        "gradle test --no-daemon",
    ),
    "RSpec": ({"Gemfile": "", "spec/a_spec.rb": ""}, GEMS, "bundle exec rspec"),
    "Rake": ({"Gemfile": "", "Rakefile": "Rake::TestTask.new"}, GEMS, "bundle exec rake test"),
    "Composer": (
        {"composer.json": "{}", "phpunit.xml.dist": ""},
        "composer install --no-interaction",
        "vendor/bin/phpunit",
    ),
    "a solution": ({"My App.sln": ""}, "dotnet restore 'My App.sln'", "dotnet test 'My App.sln'"),
    "no solution": (
        {"src/A.csproj": "", "tests/T.csproj": "xunit"},
        "dotnet restore tests/T.csproj",
        "dotnet test tests/T.csproj",
    ),
    "Mix": (
        {"mix.exs": "", "apps/a/mix.exs": ""},
        "mix local.hex --force && mix local.rebar --force && mix deps.get",
        "mix test",
    ),
    "CMake": (
        {"CMakeLists.txt": "include(CTest)", "lib/CMakeLists.txt": ""},
        None,
        "cmake --build build && ctest --test-dir build --output-on-failure --no-tests=error",
    ),
    "Make": ({"Makefile": "test := a\nlint check: all"}, None, "make check"),
    "a subfolder": (
        {"pyproject.toml": "[tool.ruff]", "backend/requirements.txt": "", "backend/test_a.py": ""},
        f"cd backend && {VENV} -r requirements.txt pytest",
        f"cd backend && {PYTEST}",
    ),
    "two subfolders": (
        {"a b/Cargo.toml": "", "web/package.json": NODE["package.json"], "web/yarn.lock": ""},
        "(cd 'a b' && cargo fetch) && (cd web && yarn install --frozen-lockfile)",
        "cd 'a b' && cargo test",
        "cd web && yarn test",
    ),
    "examples and fixtures": (
        {"setup.py": "", "examples/a/go.mod": "", "examples/test_a.py": "", "tests/a/pom.xml": ""}
        | TESTS,
        f"{VENV} -e . pytest",
        f"{PYTEST} tests",
    ),
    "CI's extras and markers": (
        {"setup.py": "", "ci/pins.txt": "", **TESTS}
        | workflow(
            "pip install -U pip\npip install -r ci/pins.txt -e '.[a,b]' \\\n  freezegun",
            "pytest --cov src -m 'not slow' tests # all",
        ),
        f"{VENV} -r ci/pins.txt && .venv/bin/pip install -q -e '.[a,b]' freezegun pytest",
        f"{PYTEST} -m 'not slow' tests",
    ),
    "CI's uv": (
        {"pyproject.toml": "project.optional-dependencies.test = []", "uv.lock": LOCKED_PYTEST}
        | TESTS
        | workflow("uv sync --locked --all-extras", "uv run pytest"),
        "uv sync --frozen --all-extras",
        "uv run --no-sync pytest",
    ),
    "CI's script": (
        {"package.json": package(scripts={"test": "a", "test:ci": "b"}), "package-lock.json": ""}
        | workflow("npm ci --legacy-peer-deps && npm run test:ci"),
        "npm ci --legacy-peer-deps",
        "npm run test:ci",
    ),
    "CI's lint and types are no tests": (
        {"package.json": package(scripts=dict.fromkeys(("test:lint", "test:types", "test"), "a"))}
        | workflow("npm run test:lint", "npm run test:types", "npm run test:none"),
        "npm install --no-package-lock",
        "npm test",
    ),
    "CI's usual script comes before its others": (
        {"package.json": package(scripts={"test:size": "a", "test": "b"})}
        | workflow("npm run test:size", "npm test"),
        "npm install --no-package-lock",
        "npm test",
    ),
    "CI's own shell": (
        {"Cargo.toml": ""}
        | workflow("cargo test --features ${{ a }}", "if a; then\ncargo test -v\nfi", "make test"),
        "cargo fetch",
        "cargo test",
    ),
    "a special job": (
        {"go.mod": ""} | workflow("go test -tags e2e ./...", job="e2e"),
        "go mod download",
        "go test ./...",
    ),
    "CI's working folder": (
        {
            "api/pom.xml": "",
            ".github/workflows/a.yaml": "on: push\ndefaults: {run: {working-directory: ./api}}\n"
            "jobs: {a: {steps: [{uses: b}, {run: mvn -B clean verify -Pfast}]}}",
        },
        "cd api && mvn -B -q dependency:go-offline --fail-never",
        "cd api && mvn -B verify -Pfast",
    ),
    "GitLab, and an unknown tool": (
        {
            "app/pubspec.yaml": "",
            ".gitlab-ci.yml": ".a: {before_script: [apt-get install b, cd app, dart pub get]}\n"
            "unit: {extends: .a, script: [!reference [.b, c], dart test]}",
        },
        "cd app && dart pub get",
        "cd app && dart test",
    ),
}


@pytest.mark.parametrize("kind", PROJECTS)
def test_each_kind_of_project_gets_its_install_and_checks(machine, kind):
    files, *commands = PROJECTS[kind]
    machine.add("uv", "poetry", "pdm", "pipenv", "pnpm", "yarn")
    recipe = machine.recipe(files)
    assert [recipe.install, *recipe.checks] == commands


@pytest.mark.parametrize(
    ("files", "setup"),
    [
        ({"package.json": package(scripts={"build": "tsc", "test": "jest"})}, None),
        ({"package.json": package(scripts={"prepare": "husky", "test": "jest"})}, None),
        ({"package.json": package(scripts={"prepare": "tsc", "test": "jest"})}, "npm run prepare"),
        ({"package.json": package(scripts={"build": "a", "test": "ava dist/"})}, "npm run build"),
        (
            {"package.json": package(scripts={"build": "tsc", "test": "jest"})}
            | workflow("npm run build --if-present", "npm test"),
            "npm run build",
        ),
        (
            {
                "package.json": package(workspaces=["*"]),
                "a/package.json": package(scripts={"build": "tsc"}, dependencies={"b": "*"}),
                "b/package.json": package(name="b", scripts={"build": "tsc"}, main="dist/b.js"),
            },
            "(cd b && npm run build) && (cd a && npm run build)",
        ),
        ({"setup.py": "setup(ext_modules=[])"}, ".venv/bin/pip install -q --no-deps -e ."),
        ({"CMakeLists.txt": 'option(A_TESTS "b" OFF)'}, "cmake -S . -B build -DA_TESTS=ON"),
    ],
)
def test_what_is_built_from_the_sources_is_built_in_the_set_up(machine, files, setup):
    assert machine.recipe(files).setup == setup


@pytest.mark.parametrize(
    ("files", "fetched", "check"),
    [
        ({"uv.lock": "", **TESTS}, "~/uv/bin/pip install -q uv", "~/uv/bin/uv run"),
        (NODE | {"pnpm-lock.yaml": "lockfileVersion: '6.0'"}, "pnpm@8", "$HOME/pnpm/bin"),
        (
            {"package.json": package(packageManager="yarn@4.1.0+sha1.0", scripts={"test": "a"})},
            "@yarnpkg/cli-dist@4.1.0 ",
            "$HOME/yarn/bin",
        ),
    ],
)
def test_a_package_manager_that_is_missing_is_installed_in_home(machine, files, fetched, check):
    recipe = machine.recipe(files)
    assert (fetched in recipe.install, check in recipe.checks[0]) == (True, True)


def test_a_missing_toolchain_and_a_broken_file_are_named(machine):
    proposal = machine.propose({"Cargo.toml": "[", ".gitlab-ci.yml": "a: [", "deno.json": "{"})
    causes = ("Cargo.toml is not valid TOML", ".gitlab-ci.yml is not", "deno.json is", "`cargo` is")
    assert [cause for cause in causes if cause not in "\n".join(proposal.warnings)] == []


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("package.json", '{"scripts": {},}'),  # npm refuses the comma
        (".gitlab-ci.yml", "a: !!timestamp b"),
        (".gitlab-ci.yml", "a: !!bool b"),
    ],
)
def test_a_file_that_is_nearly_valid_is_named(machine, name, text):
    assert machine.propose({name: text}).warnings[0].startswith(f"{name} is not valid")


@pytest.mark.parametrize("folder", ["build", "..", "/tmp", "$DIR"])
def test_cis_command_is_no_check_in_a_folder_that_a_clone_lacks(machine, folder):
    assert not machine.recipe(workflow(f"cd {folder} && ctest")).checks


@pytest.mark.parametrize("value", [3, None, "text", [[1]], {"test": 1, "steps": [1, {"run": 2}]}])
def test_values_of_the_wrong_type_are_passed_over(machine, value):
    keys = ("scripts", "workspaces", "packageManager", "dependencies", "image", "tasks", "extends")
    odd = dict.fromkeys((*keys, "script", "services"), value)
    documents = {"package.json": odd, "composer.json": odd, ".devcontainer.json": value}
    documents |= {".gitlab-ci.yml": {"a": odd}, ".github/workflows/a.yml": {"jobs": {"a": value}}}
    files = {name: json.dumps(document) for name, document in documents.items()}
    assert "cargo test" in machine.recipe(files | {"Cargo.toml": ""}).checks


def test_an_ignored_file_does_not_count_because_a_clone_lacks_it(machine):
    Repo.make(machine.project, NODE | {".gitignore": "package-lock.json\nscratch"})
    recipe = machine.recipe({"package-lock.json": "", "scratch/Cargo.toml": ""})
    assert (recipe.install, recipe.checks) == ("npm install --no-package-lock", ("npm test",))


def test_a_lock_file_that_is_not_committed_is_a_warning(machine):
    Repo.make(machine.project, NODE)
    assert machine.propose({"yarn.lock": ""}).warnings[0].startswith("Commit yarn.lock")


def test_what_only_ci_has_is_a_comment(machine):
    job = {"services": ["postgres:16"], "script": ["npm test", "./scripts/test.sh all"]}
    text = machine.propose(NODE | {".gitlab-ci.yml": json.dumps({"unit": job})}).text
    assert "# CI runs: ./scripts/test.sh all\n# CI's tests have services: postgres:16." in text
    assert "# CI runs: npm test" not in text


def test_a_dev_containers_image_is_used_only_if_this_machine_can_run_it(machine):
    settings = '\ufeff// A\r\n{"a": "http://b", /* "image": "c", */ "image": "node:22",\r\n}'
    files = {".devcontainer/devcontainer.json": settings}
    assert 'neither is on PATH.\n# image = "node:22"' in machine.propose(files).text
    machine.add("docker", status=1)
    assert '`docker info` fails.\n# image = "node:22"' in machine.propose(files).text
    machine.add("podman")
    assert machine.recipe(files).image == "node:22"
    settings = json.dumps({"image": "ubuntu", "features": {"ghcr.io/a/features/java:1": {}}})
    assert "It may have no java" in machine.propose(dict.fromkeys(files, settings)).text


def test_the_proposal_for_npm_workspaces_in_a_subfolder_really_tests_the_sources(tmp_path):
    scripts = {"build": "mkdir -p dist && cp answer.js dist"}
    files = {
        "web/package.json": package(workspaces=["*"]),
        "web/app/package.json": package(scripts={"test": "node ."}, dependencies={"lib": "*"}),
        "web/app/index.js": "process.exit(require('lib') === 42 ? 0 : 1)",
        "web/lib/package.json": package(
            name="lib", version="1.0.0", main="dist/answer.js", scripts=scripts
        ),
    }
    repo = Repo.make(tmp_path / "project", files)
    recipe = read_recipe(propose(repo.path).text.encode(), "The proposal")

    def succeeds(command):
        settings = f"export HOME={tmp_path} npm_config_offline=true npm_config_audit=false"
        script = f"{settings} PATH={node()}:$PATH; {command}"
        return subprocess.call(script, shell=True, cwd=repo.path) == 0

    assert succeeds(recipe.install)
    for answer in (41, 42):
        repo.write({"web/lib/answer.js": f"module.exports = {answer}"})
        assert succeeds(recipe.setup)
        assert succeeds(recipe.checks[0]) == (answer == 42)
