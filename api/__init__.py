"""FastAPI, with a folder for each contract. A router parses, calls the service and renders."""

import old_imports

old_imports.install()
