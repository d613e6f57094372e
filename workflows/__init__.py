"""What happens in which order. Workflows name activities and do no I/O."""

import old_imports

old_imports.install()
