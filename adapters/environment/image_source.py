"""Gets an image onto this machine, from an archive or with the user's podman or docker."""

import asyncio
import contextlib
import hashlib
import os
import shutil
import subprocess
from pathlib import Path

from adapters.concurrency import in_thread
from adapters.environment import image_archive
from adapters.environment.image import ROOT, Image
from adapters.environment.snapshot_store import SnapshotLimits, SnapshotStore
from adapters.files import remove
from domain.errors import BadInput
from domain.sandbox.image_names import archive_path

_CONTAINER_TOOLS = ("podman", "docker")
_TOOL_SECONDS = 3600


async def obtain(reference: str, store: SnapshotStore, user: Path, limits: SnapshotLimits) -> Image:
    """Returns the image, which is unpacked once and then kept while the folder `user` exists."""
    try:
        image = await _find_or_unpack(reference, store, user, limits.total_bytes)
    except BadInput as error:
        raise BadInput(f"The image `{reference}` cannot be used: {error}.") from None
    await store.prune(limits)
    return image


async def _find_or_unpack(
    reference: str, store: SnapshotStore, user: Path, most_bytes: int
) -> Image:
    given_path = archive_path(reference)
    archive = Path(given_path).expanduser() if given_path else None
    identity = _identity_of_file(archive) if archive else await _pull(reference)
    name = f"image-{hashlib.sha256(os.fsencode(identity)).hexdigest()[:24]}"
    async with store.making(name):
        while not (snapshot := await store.use(name, user)):
            draft = await store.new_draft(name)
            saved = draft / "image.tar"
            try:
                if not archive:
                    await _container_tool("save", "--output", str(saved), identity)
                source = archive or saved
                variables = await in_thread(image_archive.unpack, source, draft / ROOT, most_bytes)
                saved.unlink(missing_ok=True)
                await store.publish(name, draft, {"env": variables})
            finally:
                await in_thread(remove, draft)
    return Image(snapshot.folder)


def _identity_of_file(archive: Path) -> str:
    if not archive.is_absolute():
        raise BadInput("an archive needs its whole path, except in the config")
    if not (archive.is_file() and os.access(archive, os.R_OK)):
        raise BadInput("this machine has no such file that Shiftboss may read")
    details = archive.stat()
    return f"{archive} {details.st_size} {details.st_ctime_ns}"


async def _pull(reference: str) -> str:
    """Pulls the image unless the container tool has it already, and returns the image's id."""
    inspect = ("image", "inspect", "--format", "{{.Id}}", reference)
    with contextlib.suppress(BadInput):
        return await _container_tool(*inspect)
    await _container_tool("pull", "--quiet", reference)
    return await _container_tool(*inspect)


async def _container_tool(*arguments: str) -> str:
    """Runs podman, or else docker, and returns its output. Raises BadInput if it fails."""
    program = next(filter(None, map(shutil.which, _CONTAINER_TOOLS)), None)
    if not program:
        raise BadInput(
            "neither podman nor docker is installed. Install one, or give the path of an archive"
        )
    command = f"`{Path(program).name} {arguments[0]}`"
    pipe = subprocess.PIPE
    argv = [program, *arguments]
    process = subprocess.Popen(argv, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe)
    try:
        output, errors = await asyncio.to_thread(process.communicate, timeout=_TOOL_SECONDS)
    except subprocess.TimeoutExpired:
        raise BadInput(f"{command} did not end within {_TOOL_SECONDS} s") from None
    finally:
        process.kill()  # when the task is stopped, a long pull must not hold it up
    if process.returncode:
        last_line = os.fsdecode(errors).strip().rpartition("\n")[2].rstrip(".")
        raise BadInput(f"{command} failed: {last_line}")
    return os.fsdecode(output).strip()
