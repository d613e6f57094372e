"""Runs pasta, which connects a network namespace to the outside as an ordinary user."""

import os
import subprocess
import tempfile

from adapters.network.namespace import Namespace, NetworkError
from adapters.network.plan import INTERFACE, ROUTER_ADDRESS, SANDBOX_ADDRESS

_OPTIONS = (
    "--quiet",
    *("--config-net", "--ns-ifname", INTERFACE),
    # By default pasta copies the machine's address, which hides the machine's services there.
    *("--address", SANDBOX_ADDRESS, "--netmask", "29", "--gateway", ROUTER_ADDRESS),
    *("--dns-forward", ROUTER_ADDRESS),
    # Nothing reaches the machine's loopback, except through the supervisor's relays.
    "--no-map-gw",
    *("--tcp-ports", "none", "--udp-ports", "none", "--tcp-ns", "none", "--udp-ns", "none"),
)


def start(program: str, namespace: Namespace) -> int:
    """Connects the namespace, and returns the pid of the pasta that then runs in the background."""
    owner = ["--userns", namespace.owner_path] if namespace.owner_path else ["--netns-only"]
    with tempfile.NamedTemporaryFile() as pid_file, tempfile.TemporaryFile() as output:
        argv = [program, *_OPTIONS, "--netns", namespace.path, *owner, "--pid", pid_file.name]
        argv += ["--runas", f"{os.getuid()}:{os.getgid()}"]  # root would become `nobody`
        try:
            status = subprocess.call(argv, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
        except OSError as error:
            raise NetworkError(f"pasta cannot be started: {error.strerror}") from None
        pid = pid_file.read().strip()
        if status or not pid.isdigit():
            output.seek(0)
            last_line = output.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise NetworkError(f"pasta failed: {last_line or f'status {status}'}")
        return int(pid)
