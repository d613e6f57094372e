"""Makes the user's toolchains work in a workspace, whose HOME is not the user's."""

from pathlib import Path

from adapters.sandbox.sandbox import Access
from adapters.sandbox.toolchains import rustup_home


def lend_tools(search_path: str, home: Path, scratch: Path) -> tuple[dict[str, str], Access]:
    """Returns the variables and the access that the tools on `search_path` need.

    `home` is the process's HOME. `scratch` is a folder that no confined process can write to.
    """
    return rustup_home(search_path), Access()
