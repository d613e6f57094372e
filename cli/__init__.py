"""The `shiftboss` command: a client of the control API, which can also start a server.

The docstring of each command's function is its `--help` text. The help keeps its line breaks, so
a line that is too long for the source is continued with a backslash.
"""

import old_imports

old_imports.install()
