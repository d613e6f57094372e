"""One step with an effect each. Every one can be repeated after a crash."""

import old_imports

old_imports.install()
