"""The names that a task's branch can have."""

import re
from typing import Annotated

from pydantic import AfterValidator

from domain.values import Name

# The rules of `git check-ref-format --branch`.
_NOT_FOR_GIT = re.compile(r"[\x00-\x20\x7f~^:?*\[\\]|\.\.|@\{|(^|/)(\.|/|$)|\.lock(/|$)|\.$|^-")
# A clone gives these a meaning of their own. `kept/` has the work that is set aside.
_RESERVED = re.compile(r"@$|(HEAD|refs|origin|kept)(/|$)")


def check_branch_name(name: str) -> str:
    """Returns the name, or raises ValueError if a task's branch cannot have it."""
    if _NOT_FOR_GIT.search(name):
        raise ValueError(f"gives `{name}`, which git does not allow as a branch's name")
    if reserved := _RESERVED.match(name):
        raise ValueError(f"cannot start with `{reserved[0]}`, which has a meaning in a clone")
    return name


BranchName = Annotated[Name, AfterValidator(check_branch_name)]
