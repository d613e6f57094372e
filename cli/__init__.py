"""The `shiftboss` command: starts the stack, and otherwise is a client of the control API."""

import old_imports

old_imports.install()
