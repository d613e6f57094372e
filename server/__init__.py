"""Assembles and starts the server processes: `up`, `serve` and `worker`."""

import old_imports

old_imports.install()
