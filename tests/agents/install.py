"""The agents' own CLIs, at pinned versions. These copies are the only ones that tests run."""

import os
import subprocess

from tests.support.stack import engine_binary
from tests.support.tools import from_conda_forge, installed, source_from_pypi, with_sandbox

PACKAGES = ("@openai/codex@0.177.3", "@anthropic-ai/claude-code@2.1.358", "opencode-ai@1.19.5")


def node():
    return from_conda_forge("nodejs", "24")


def clis():
    def install(folder):
        folder.mkdir()
        argv = [
            node() / "npm",
            "install",
            "--prefix",
            folder,
            "--no-audit",
            "--no-fund",
            "--loglevel=error",
        ]
        # Their install scripts would run the CLIs, outside the network namespace.
        subprocess.run(
            [*argv, "--ignore-scripts", *PACKAGES],
            check=True,
            env=os.environ | {"PATH": f"{node()}:{os.defpath}"},
        )

    return installed(
        "agents-" + "-".join(package.rpartition("@")[2] for package in PACKAGES), install
    )


def programs():
    """A folder with the three commands, as their install scripts would have linked them."""
    modules = clis() / "node_modules"

    def install(folder):
        folder.mkdir()
        (folder / "codex").symlink_to(modules / "@openai/codex/bin/codex.js")
        (folder / "claude").symlink_to(min(modules.glob("@anthropic-ai/claude-code-*/claude")))
        (folder / "opencode").symlink_to(min(modules.glob("opencode-*-*/bin/opencode")))

    return installed(f"{clis().name}-bin", install)


def project_source():
    return source_from_pypi("more_itertools", "11.2.1")


if __name__ == "__main__":
    engine_binary(), project_source(), with_sandbox(programs(), node())
