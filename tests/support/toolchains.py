"""A user's home with version managers in it, and a company's proxy."""

import contextlib
import socketserver
import ssl
import subprocess
import threading

from tests.support.repos import Repo
from tests.support.tools import from_conda_forge


def write_programs(folder, scripts):
    Repo(folder).write({name: f"#!/bin/sh\n{text}\n" for name, text in scripts.items()})
    for name in scripts:
        (folder / name).chmod(0o755)


def install_mise(home):
    """Gives the user a real mise with two versions of a `node`. Returns its folders for PATH."""
    programs, data = from_conda_forge("mise", "2026.4"), home / ".local/share/mise"
    nodes = {f"installs/node/{one}/bin/node": f"echo v{one}" for one in ("18.1.0", "22.3.0")}
    write_programs(data, nodes)
    (data / "installs/node/22").symlink_to("./22.3.0")
    (data / "shims").mkdir()
    (data / "shims/node").symlink_to(programs / "mise")
    config = '[tools]\nnode = "22"\n[env]\nTOKEN = "mise-secret"\n[settings]\noffline = true\n'
    Repo(home).write({".config/mise/config.toml": config})
    return data / "shims", programs


@contextlib.contextmanager
def company_proxy(folder):
    """Runs a proxy that answers for `packages.corp` itself, with the certificate `ca.pem`."""
    folder.mkdir(parents=True)
    certificate, key = folder / "ca.pem", folder / "key.pem"
    request = ["req", "-x509", "-nodes", "-newkey", "rsa:2048", "-out", certificate, "-keyout", key]
    names = ["-subj", "/CN=packages.corp", "-addext", "subjectAltName=DNS:packages.corp"]
    openssl = from_conda_forge("mise", "2026.4") / "openssl"
    subprocess.run([openssl, *request, *names], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            server.heads.append(_read_head(self.request))
            self.request.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            with context.wrap_socket(self.request, server_side=True) as secure:
                _read_head(secure)
                secure.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\npackage\n")

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.heads, server.certificate = [], certificate
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        try:
            yield server
        finally:
            server.shutdown()


def _read_head(connection):
    with connection.makefile("rb", buffering=0) as stream:
        return b" ".join(iter(lambda: stream.readline().strip(), b"")).decode()
