"""Says which hosts an allow-list lets through."""

import re
from collections.abc import Sequence

# The hosts that each ecosystem's usual tools download from.
NAMED_SETS = {
    "apt": ("deb.debian.org", "security.debian.org", "*.ubuntu.com"),
    "bitbucket": ("bitbucket.org", "api.bitbucket.org"),
    "codeberg": ("codeberg.org",),
    "composer": ("packagist.org", "repo.packagist.org", "getcomposer.org"),
    "conda": ("conda.anaconda.org", "repo.anaconda.com"),
    "crates": ("crates.io", "index.crates.io", "static.crates.io", "static.rust-lang.org"),
    "github": ("github.com", "api.github.com", "codeload.github.com", "*.githubusercontent.com"),
    "gitlab": ("gitlab.com",),
    "go": ("proxy.golang.org", "sum.golang.org", "go.dev"),
    "gradle": (
        "services.gradle.org",
        "plugins.gradle.org",
        "plugins-artifacts.gradle.org",
        "repo.gradle.org",
    ),
    "maven": ("repo.maven.apache.org", "repo1.maven.org"),
    "npm": ("registry.npmjs.org", "registry.yarnpkg.com", "repo.yarnpkg.com", "nodejs.org"),
    "nuget": ("api.nuget.org", "www.nuget.org", "globalcdn.nuget.org"),
    "pypi": ("pypi.org", "files.pythonhosted.org"),
    "rubygems": ("rubygems.org", "index.rubygems.org"),
}

MOST_BLOCKED_HOSTS = 100  # that are recorded for one attempt
HOST_NAME = re.compile(r"[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*|[0-9a-f]*:[0-9a-f]*:[0-9a-f:.]*")


def allows(entries: Sequence[str], host: str) -> bool:
    """Tells whether a host is listed. `*.example.com` covers any depth, but not `example.com`."""
    return any(
        host.endswith(pattern[1:]) if pattern.startswith("*.") else host == pattern
        for pattern in _patterns(entries)
    )


def common_entries(one: Sequence[str], other: Sequence[str]) -> list[str]:
    """Returns an allow-list of the hosts that both lists allow."""
    common = [pattern for pattern in _patterns(one) if allows(other, pattern)]
    common += [pattern for pattern in _patterns(other) if allows(one, pattern)]
    return list(dict.fromkeys(common))


def _patterns(entries: Sequence[str]) -> list[str]:
    return [pattern for entry in entries for pattern in NAMED_SETS.get(entry, (entry,))]
