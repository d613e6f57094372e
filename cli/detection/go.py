"""Go modules."""

from cli.detection.folder import Folder
from cli.detection.project import Project

_CI_TEST = r"go test( (-v|-race|-short|-cover|-(tags|timeout|count|p)[ =]\S+))* \./\.\.\."


def detect(folder: Folder) -> Project | None:
    if not folder.has("go.mod"):
        return None
    install = None if folder.has("vendor/modules.txt") else "go mod download"
    # Below the top, a module with no tests is often only a list of tools.
    has_check = not folder.path or folder.find(r".*_test\.go")
    check = folder.ci_or(_CI_TEST, "go test ./...") if has_check else None
    # `./...` stops at each inner module, also in a workspace.
    return Project("go", install, None, check, needs="go", covers_subfolders=False)
