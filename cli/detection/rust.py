"""Rust projects and workspaces, built by Cargo."""

from cli.detection.folder import Folder
from cli.detection.project import Project

# Only options that choose features. Others name one package, a target or a toolchain.
_CI_TEST = (
    r"cargo test( (--workspace|--all|--all-features|--all-targets|--locked|--verbose|-v"
    r"""|--no-fail-fast|--features[ =]([\w,/-]+|"[^"]*"|'[^']*')))*"""
)


def detect(folder: Folder) -> Project | None:
    if not folder.has("Cargo.toml"):
        return None
    is_workspace = "workspace" in folder.document("Cargo.toml")
    usual = "cargo test --workspace" if is_workspace else "cargo test"
    return Project("cargo", "cargo fetch", None, folder.ci_or(_CI_TEST, usual), needs="cargo")
