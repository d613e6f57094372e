"""Records a site's image and its workspaces' layers, for the processes that start later."""

import json
from pathlib import Path

from adapters.environment.image import Image
from adapters.site import Site
from adapters.workspace import Workspace

# Notes on a site. Their names are fixed, because a site outlives an upgrade.
IMAGE_NOTE = "image"  # the folder of the unpacked image
# The name of a workspace comes before each of these.
LAYERED_NOTE = "layered"  # the clone's folders that only an overlay shows
_FIXED_PATH_NOTE = "fixed-path"  # the lower layer's folder, or nothing if there is none


def image_of(site: Site) -> Image | None:
    """Returns the image that the site's processes run in, if any."""
    folder = site.recall(IMAGE_NOTE)
    return Image(Path(folder)) if folder else None


def move_to_fixed_path(site: Site, workspace: Workspace, layer: Path | None = None) -> None:
    """Has the sandbox show the workspace at the fixed path from now on, over the layer if given."""
    site.remember(f"{workspace.folder.name}-{_FIXED_PATH_NOTE}", str(layer or ""))


def is_at_fixed_path(site: Site, workspace: Workspace) -> bool:
    return site.recall(f"{workspace.folder.name}-{_FIXED_PATH_NOTE}") is not None


def layer_of(site: Site, workspace: Workspace) -> Path | None:
    """Returns the snapshot's folder that shows through the workspace, if there is one."""
    layer = site.recall(f"{workspace.folder.name}-{_FIXED_PATH_NOTE}")
    return Path(layer) if layer else None


def layered_folders(site: Site, workspace: Workspace) -> list[str]:
    """Returns the folders that the clone has inside the sandbox, and not on the disk."""
    return list(json.loads(site.recall(f"{workspace.folder.name}-{LAYERED_NOTE}") or "[]"))
