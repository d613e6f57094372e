"""Images that tests assemble from this machine's own programs, since no registry can be reached."""

import gzip
import hashlib
import io
import json
import platform
import re
import shutil
import subprocess
import tarfile
from pathlib import Path

ARCHITECTURE = {"x86_64": "amd64", "aarch64": "arm64"}[platform.machine()]
PROGRAMS = ("sh", "bash", "cat", "ls", "sleep", "mkdir", "touch", "id", "env", "head")
_OF_GLIBC = ("libm.so.6", "libdl.so.2", "libpthread.so.0", "librt.so.1", "libutil.so.1")


class Link(str):
    """A layer's symlink."""


class HardLink(str):
    """A layer's hard link."""


def layer(entries):
    """A tar of paths, each with a text, a file to copy, a link, or None for a folder."""
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as archive:
        for name, value in entries.items():
            entry = tarfile.TarInfo(name)
            entry.mode = 0o755
            if value is None:
                entry.type = tarfile.DIRTYPE
            elif isinstance(value, Link | HardLink):
                entry.type = tarfile.SYMTYPE if isinstance(value, Link) else tarfile.LNKTYPE
                entry.linkname = str(value)
            else:
                data = value.read_bytes() if isinstance(value, Path) else value
                data = data.encode() if isinstance(data, str) else data
                entry.size = len(data)
                archive.addfile(entry, io.BytesIO(data))
                continue
            archive.addfile(entry)
    return content.getvalue()


def small_system():
    """A layer with a shell and a few commands, and no Python, Node or git."""
    entries = {"bin": Link("usr/bin"), "etc/passwd": "root:x:0:0::/root:/bin/sh\n", "tmp": None}
    for name in PROGRAMS:
        program = entries[f"usr/bin/{name}"] = Path(shutil.which(name, path="/usr/bin:/bin"))
        needed = subprocess.run(["ldd", program], capture_output=True, text=True).stdout
        entries |= {path: Path("/", path) for path in re.findall(r"\s/(\S+) \(0x", needed)}
    folder = Path(next(path for path in entries if path.endswith("/libc.so.6"))).parent
    return layer(entries | {str(folder / name): "/" / folder / name for name in _OF_GLIBC})


def _config(layers, env, architecture):
    digests = [f"sha256:{hashlib.sha256(one).hexdigest()}" for one in layers]
    return json.dumps(
        {
            "architecture": architecture,
            "os": "linux",
            "config": {"Env": list(env)},
            "rootfs": {"type": "layers", "diff_ids": digests},
        }
    ).encode()


def oci_archive(path, layers, env=(), architecture=ARCHITECTURE, name="localhost/small:1"):
    files = {"oci-layout": '{"imageLayoutVersion": "1.0.0"}'}

    def blob(kind, data):
        digest = hashlib.sha256(data).hexdigest()
        files[f"blobs/sha256/{digest}"] = data
        media_type = f"application/vnd.oci.image.{kind}"
        return {"mediaType": media_type, "digest": f"sha256:{digest}", "size": len(data)}

    manifest = {
        "schemaVersion": 2,
        "config": blob("config.v1+json", _config(layers, env, architecture)),
        "layers": [blob("layer.v1.tar+gzip", gzip.compress(one, 1)) for one in layers],
    }
    listed = blob("manifest.v1+json", json.dumps(manifest).encode())
    listed["annotations"] = {"org.opencontainers.image.ref.name": name}
    files["index.json"] = json.dumps({"schemaVersion": 2, "manifests": [listed]})
    path.write_bytes(layer(files))
    return path


def docker_archive(path, layers, env=(), architecture=ARCHITECTURE):
    files = {f"{number}/layer.tar": one for number, one in enumerate(layers)}
    manifest = [{"Config": "config.json", "Layers": list(files)}]
    files |= {"config.json": _config(layers, env, architecture)}
    path.write_bytes(layer(files | {"manifest.json": json.dumps(manifest)}))
    return path


def small_image(path, **files):
    """An archive whose command `greet` is only there, and only on its own PATH."""
    own = {"opt/tools/greet": '#!/bin/sh\necho "$GREETING"\n', **files}
    env = ["PATH=/opt/tools:/usr/bin", "GREETING=hello from the image", "CARGO_HOME=/opt/cargo"]
    return oci_archive(path, [small_system(), layer(own)], env)
