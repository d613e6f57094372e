"""The user's environment, less what would point git at some other repository."""

import os
import re

_REPO_VARIABLES = re.compile(
    r"GIT_(DIR|COMMON_DIR|WORK_TREE|INDEX_FILE|OBJECT_DIRECTORY|ALTERNATE_OBJECT_DIRECTORIES|NAMESPACE|PREFIX"
    r"|GRAFT_FILE|SHALLOW_FILE|QUARANTINE_PATH|CONFIG|\w+_PATHSPECS|TRACE\w*)"
)


def user_environment() -> dict[str, str]:
    return {
        name: value for name, value in os.environ.items() if not _REPO_VARIABLES.fullmatch(name)
    }
