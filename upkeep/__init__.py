"""The worker's background loops.

They are not workflows, so they run even if the engine loses its data.
"""

import old_imports

old_imports.install()
