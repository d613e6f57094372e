"""The name under which an outpost of the first release starts `clone_commands`.

Such an outpost can outlive an upgrade. It starts this module in a sandbox that hides `compat`.
"""

from adapters.outpost.clone_commands import main

__all__ = ["main"]
