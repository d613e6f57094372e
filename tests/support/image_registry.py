"""A registry on loopback that serves one OCI archive, and a real podman that may pull from it."""

import contextlib
import json
import tarfile
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.tools import from_conda_forge


class _Registry(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.paths.append(self.path)
        kind, body = self.server.documents.get(self.path, (None, b"{}"))
        self.send_response(200 if kind else 404)
        self.send_header("Content-Type", kind or "application/json")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def registry_with(archive, name, tag):
    with tarfile.open(archive) as files:
        [manifest] = json.load(files.extractfile("index.json"))["manifests"]
        blobs = {
            entry.name.removeprefix("blobs/").replace("/", ":"): files.extractfile(entry).read()
            for entry in files
            if entry.name.startswith("blobs/")
        }
    with ThreadingHTTPServer(("127.0.0.1", 0), _Registry) as server:
        server.paths, server.address = [], f"127.0.0.1:{server.server_address[1]}"
        server.documents = {
            "/v2/": ("application/json", b"{}"),
            f"/v2/{name}/manifests/{tag}": (manifest["mediaType"], blobs[manifest["digest"]]),
        }
        for digest, blob in blobs.items():
            server.documents[f"/v2/{name}/blobs/{digest}"] = ("application/octet-stream", blob)
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        try:
            yield server
        finally:
            server.shutdown()


def podman():
    return from_conda_forge("podman", "5.8")


def configure_podman(stack, registry):
    """Keeps all of podman's files in the stack's folder, and has it trust the plain registry."""
    folder = stack.home / ".config/containers"
    folder.mkdir(parents=True)
    (folder / "policy.json").write_text('{"default": [{"type": "insecureAcceptAnything"}]}')
    trusted = f'[[registry]]\nlocation = "{registry.address}"\ninsecure = true\n'
    (folder / "registries.conf").write_text(trusted)
    settings = {
        "CONTAINERS_STORAGE_CONF": f"""[storage]
            driver = "vfs"
            graphroot = "{folder}/images"
            runroot = "{folder}/run"
            options.vfs.ignore_chown_errors = "true" """,
        "CONTAINERS_CONF": f"""[engine]
            tmp_dir = "{folder}/tmp"
            lock_type = "file"
            events_logger = "none"
            cgroup_manager = "cgroupfs"
            [network]
            network_config_dir = "{folder}/networks" """,
    }
    for variable, text in settings.items():
        (folder / variable).write_text(text)
        stack.environment[variable] = str(folder / variable)
