"""Asks one waiting process to fork each supervisor, and starts that process when there is none."""

import atexit
import contextlib
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

from adapters.supervisor import program

# Imported, because a script is compiled afresh at every start.
_BOOT = "import sys; sys.path.append(sys.argv[1].rpartition('/')[0]); import program; program.main(sys.argv[2])"

_requests: socket.socket | None = None


def start_supervisor(folder: Path, *descriptors: int) -> None:
    """The descriptors stay open on their way, so the lock among them is never free."""
    global _requests
    request = [os.fsencode(folder).ljust(program.REQUEST_BYTES, b"\0")]
    if _requests:
        with contextlib.suppress(ConnectionError):
            socket.send_fds(_requests, request, descriptors)
            return
    _let_go()
    _requests = _start()
    socket.send_fds(_requests, request, descriptors)


@atexit.register
def _let_go() -> None:
    global _requests
    if _requests:
        _requests.close()
    _requests = None


def _start() -> socket.socket:
    ours, theirs = socket.socketpair()
    with theirs:
        parent = subprocess.Popen(
            [
                sys.executable,
                "-I",
                "-S",
                "-X",
                "utf8",
                "-c",
                _BOOT,
                program.__file__,
                str(theirs.fileno()),
            ],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            cwd="/",
            env={},
            start_new_session=True,
        )
    threading.Thread(target=parent.wait, daemon=True).start()
    return ours
