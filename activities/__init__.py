"""What Temporal calls, in a folder for each feature. Every activity is safe to repeat."""

import old_imports

old_imports.install()
