"""Runs a job of any kind on this machine, with the work that an image or an install needs first."""

from pathlib import Path

from adapters.environment import image_source, layout
from adapters.environment.install import install
from adapters.environment.snapshot_store import SnapshotLimits
from adapters.outpost import protocol
from adapters.process_launcher import ProcessLauncher
from adapters.process_spec import ProcessSpec
from adapters.supervisor.job import Exit
from domain.errors import BadInput


async def run_job(launcher: ProcessLauncher, name: str, spec: ProcessSpec, log: Path) -> Exit:
    """Starts the process as the named job unless it was started before, and awaits its end."""
    if spec.kind == protocol.INSTALL:
        return await install(launcher, name, spec, log)
    if spec.kind == protocol.OPEN_IMAGE and not launcher.image:
        await _open_image(launcher, spec)
    return await launcher.run(name, spec, log)


async def _open_image(launcher: ProcessLauncher, spec: ProcessSpec) -> None:
    """Gets the image, and notes it on the site for all later processes."""
    if not launcher.sandbox.program:
        raise BadInput(f"`image` needs the sandbox, but {launcher.sandbox.why_none}.")
    site = launcher.site
    limits = SnapshotLimits(**spec.details["limits"])
    image = await image_source.obtain(
        spec.details["image"], launcher.snapshots, site.folder, limits
    )
    if not image.has(image.shell):
        raise BadInput(f"The image `{spec.details['image']}` has no /bin/sh to run commands with.")
    site.remember(layout.IMAGE_NOTE, str(image.folder))
