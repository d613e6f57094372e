"""Tells the name of an image in a registry from the path of an archive."""

_TRANSPORTS = ("oci-archive:", "docker-archive:")  # as podman and skopeo write them
_PATH_STARTS = ("/", "./", "../", "~/")
_ARCHIVE_ENDINGS = (".tar", ".tar.gz", ".tgz", ".tar.xz")


def archive_path(image: str) -> str | None:
    """Returns the path that the setting `image` gives, or None if it names a registry's image."""
    if image.startswith(_TRANSPORTS):
        return image.partition(":")[2]
    return image if image.startswith(_PATH_STARTS) or image.endswith(_ARCHIVE_ENDINGS) else None
