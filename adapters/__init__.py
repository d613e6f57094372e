"""The outside world: store, engine, git, models, processes and files."""

import contextlib

with contextlib.suppress(ImportError):  # SSH hosts and the sandbox get only a part of the code
    import old_imports

    old_imports.install()
