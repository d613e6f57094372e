"""The HTTP API, with a folder for each contract. A route parses, calls a use case and renders."""

import old_imports

old_imports.install()
