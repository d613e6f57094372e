"""Unpacks the archives that tests keep or download."""

import tarfile


def unpack(path, folder):
    """Extracts a tar file into the folder."""
    with tarfile.open(path) as archive:
        # Debian 12 has Python 3.11.2, whose `extractall` takes no `filter`.
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
