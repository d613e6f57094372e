"""Prepares the user's environment for running git."""

import os
import re

_REPO_VARIABLES = re.compile(
    r"GIT_(DIR|COMMON_DIR|WORK_TREE|INDEX_FILE|OBJECT_DIRECTORY|ALTERNATE_OBJECT_DIRECTORIES"
    r"|NAMESPACE|PREFIX|GRAFT_FILE|SHALLOW_FILE|QUARANTINE_PATH|CONFIG|\w+_PATHSPECS|TRACE\w*)"
)


def user_environment() -> dict[str, str]:
    """Returns this process's environment, less the variables that point git at another repo."""
    return {
        name: value for name, value in os.environ.items() if not _REPO_VARIABLES.fullmatch(name)
    }
