"""A real sshd on loopback.

Its one user has a home of its own, and cannot see this checkout or its packages.
"""

import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import psutil

from tests.support.ports import own_port
from tests.support.tools import from_conda_forge
from tests.support.waiting import end_all_below, eventually, outposts_in

_CHECKOUT = Path(__file__).parents[2]
_SETTINGS = (
    "PidFile=none",
    "StrictModes=no",
    "PasswordAuthentication=no",
    "PerSourcePenalties=no",
    "UseDNS=no",
)


class Sshd:
    def __init__(self, folder):
        self.folder, self.home, self.port = folder, folder / "home", own_port()
        self.programs, self.process = from_conda_forge("openssh", "10.5p1"), None
        self.home.mkdir(parents=True)
        for name in ("host", "user", "impostor"):
            subprocess.run(
                [self.programs / "ssh-keygen", "-qt", "ed25519", "-N", "", "-f", folder / name],
                check=True,
            )
        (folder / "passwd").write_text(f"agent:*:1000:1000::{self.home}:/bin/sh\n")
        self.trust("host")

    def trust(self, key):
        (self.folder / "known").write_text(
            f"[127.0.0.1]:{self.port} {(self.folder / f'{key}.pub').read_text()}"
        )

    def config(self, name="big", more=""):
        return (
            f'[hosts.{name}]\nssh = "agent@127.0.0.1:{self.port}"\nkey = "{self.folder}/user"\n'
            f'known_hosts = "{self.folder}/known"\npython = "{os.path.realpath(sys.executable)}"\n'
            f"{more}\n"
        )

    def start(self, **variables):
        # As another user than root, it needs no account or folder to be made on this machine.
        user = (
            "--unshare-user",
            "--uid",
            "1000",
            "--gid",
            "1000",
            "--ro-bind",
            self.folder / "passwd",
            "/etc/passwd",
        )
        own = (
            f"AuthorizedKeysFile={self.folder}/user.pub",
            f"ListenAddress=127.0.0.1:{self.port}",
            *(f"SetEnv={name}={value}" for name, value in variables.items()),
            *_SETTINGS,
        )
        self.process = psutil.Popen(
            [
                *(
                    from_conda_forge("bubblewrap", "0.11") / "bwrap",
                    "--dev-bind",
                    "/",
                    "/",
                    "--tmpfs",
                    _CHECKOUT,
                    *user,
                ),
                *(
                    self.programs / "sshd",
                    "-D",
                    "-E",
                    self.folder / "log",
                    "-f",
                    os.devnull,
                    "-h",
                    self.folder / "host",
                ),
                *(f"-o{setting}" for setting in own),
            ],
            cwd="/",
            env={},
        )
        eventually(self._listens)
        return self

    def stop(self):
        """Cuts every connection. What was started through them goes on."""
        if self.process:
            for process in [one for one in self.process.children(recursive=True) if _is_sshd(one)]:
                with contextlib.suppress(psutil.Error):
                    process.kill()
            self.process.wait()
        self.process = None

    def outposts(self):
        return outposts_in(self.home)

    def close(self):
        self.stop()
        end_all_below(self.home)

    def _listens(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


def _is_sshd(process):
    with contextlib.suppress(psutil.Error):
        return process.name().startswith("sshd")
