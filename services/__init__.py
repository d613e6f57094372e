"""The use cases. Every route, webhook and signal changes things through one of these."""

import old_imports

old_imports.install()
