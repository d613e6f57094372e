"""Says which of a commit's files decide what a repo's `install` leaves."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import translate

# Each is matched at any depth.
USUAL_INPUTS = (
    # Node, Bun and Deno
    *("package.json", "package-lock.json", "npm-shrinkwrap.json", ".npmrc", "patches"),
    *("yarn.lock", ".yarnrc", ".yarnrc.yml", ".yarn", "pnpm-lock.yaml", "pnpm-workspace.yaml"),
    *(".pnpmfile.cjs", "bun.lock", "bun.lockb", "bunfig.toml", "deno.json*", "deno.lock"),
    # Python
    *("pyproject.toml", "setup.py", "setup.cfg", "*requirements*.txt", "*requirements*.in"),
    *("requirements", "constraints*.txt", "uv.lock", "uv.toml", "poetry.lock", "poetry.toml"),
    *("pdm.lock", "Pipfile", "Pipfile.lock", "pylock*.toml", "tox.ini", "environment.y*ml"),
    *("pixi.toml", "pixi.lock"),
    # Go and Rust
    *("go.mod", "go.sum", "go.work", "go.work.sum", "Cargo.toml", "Cargo.lock", ".cargo"),
    # Java, Kotlin and Scala
    *("pom.xml", ".mvn", "*.gradle", "*.gradle.kts", "gradle.properties", "gradle.lockfile"),
    *("*.versions.toml", "gradle-wrapper.properties", "*.sbt"),
    # Ruby, PHP and Elixir
    *("Gemfile", "Gemfile.lock", "gems.rb", "gems.locked", "*.gemspec"),
    *("composer.json", "composer.lock", "mix.exs", "mix.lock"),
    # .NET
    *("*.csproj", "*.fsproj", "*.vbproj", "*.sln", "*.slnx", "Directory.*.props", "global.json"),
    *("packages.lock.json", "[Nn]u[Gg]et.[Cc]onfig"),
    # Others
    *("pubspec.yaml", "pubspec.lock", "Package.swift", "Package.resolved", "conanfile.*"),
    *("vcpkg.json", "flake.nix", "flake.lock", "*.cabal", "stack.yaml"),
    # Pinned versions of tools
    *(".tool-versions", "mise.toml", ".mise.toml", ".nvmrc", ".node-version", ".python-version"),
    *(".ruby-version", ".java-version", ".sdkmanrc", "rust-toolchain", "rust-toolchain.toml"),
)


def inputs_among(paths: Iterable[str], command: str, patterns: Sequence[str] | None) -> list[str]:
    """Returns the paths that are inputs of the install.

    A pattern matches a file or a folder at any depth. With None for `patterns`, the inputs are the
    usual manifests and lock files, and each file that the command names, such as a script.
    """
    named = set()
    if patterns is None:
        patterns = USUAL_INPUTS
        named = {word.removeprefix("./") for word in re.findall(r"[^\s;&|()<>='\"]+", command)}
    globs = (pattern.removeprefix("./").removeprefix("**/").strip("/") for pattern in patterns)
    by_name = []
    by_path: list[str] = []
    for glob in globs:
        if "/" in glob:
            for spelling in {glob, glob.replace("/**/", "/")}:
                # A file or a folder, at the top or further down.
                by_path += [spelling, f"{spelling}/*", f"*/{spelling}", f"*/{spelling}/*"]
        else:
            by_name.append(glob)
    name_pattern = _any_of(by_name)
    path_pattern = _any_of(by_path)
    return [
        path
        for path in paths
        if path in named
        or path_pattern.match(path)
        or any(map(name_pattern.match, path.split("/")))
    ]


def _any_of(globs: Iterable[str]) -> re.Pattern[str]:
    """Returns a pattern that matches any of the globs. With no globs, it matches nothing."""
    return re.compile("|".join(map(translate, globs)) or "(?!)")
