"""Starts supervisors through a fork server: one waiting process that forks each of them."""

import atexit
import contextlib
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

from adapters.supervisor import program

# The program is imported, because a script would be compiled afresh at every start.
_BOOT = (
    "import sys; sys.path.append(sys.argv[1].rsplit('/', 3)[0]); "
    "from adapters.supervisor import program; program.main(sys.argv[2])"
)

# A supervisor relays its agent's calls, and so must trust the server's certificate.
_TRUST_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR")

_requests: socket.socket | None = None


def start_supervisor(folder: Path, *descriptors: int) -> None:
    """Asks the fork server for a supervisor of the job's folder, starting the server if needed.

    The descriptors stay open while they are in transit, so the lock among them is never free.
    """
    global _requests
    request = [os.fsencode(folder).ljust(program.REQUEST_BYTES, b"\0")]
    if _requests:
        with contextlib.suppress(ConnectionError):
            socket.send_fds(_requests, request, descriptors)
            return
    _disconnect()
    _requests = _start()
    socket.send_fds(_requests, request, descriptors)


@atexit.register
def _disconnect() -> None:
    """Closes the socket to the fork server, which then exits."""
    global _requests
    if _requests:
        _requests.close()
    _requests = None


def _start() -> socket.socket:
    """Starts a fork server, and returns the socket on which it takes requests."""
    ours, theirs = socket.socketpair()
    with theirs:
        python = [sys.executable, "-I", "-S", "-X", "utf8"]
        parent = subprocess.Popen(
            [*python, "-c", _BOOT, program.__file__, str(theirs.fileno())],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            cwd="/",
            env={name: os.environ[name] for name in _TRUST_VARIABLES if name in os.environ},
            start_new_session=True,
        )
    threading.Thread(target=parent.wait, daemon=True).start()
    return ours
