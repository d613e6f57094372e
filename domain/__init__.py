"""Pure types and rules. Nothing here does I/O."""

import contextlib

with contextlib.suppress(ImportError):  # SSH hosts and the sandbox get only a part of the code
    import old_imports

    old_imports.install()
