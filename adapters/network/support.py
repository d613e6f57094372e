"""Finds out which kinds of private network this machine can give."""

import os
import subprocess
import sys
from dataclasses import dataclass

from adapters.network.namespace import NetworkError
from adapters.network.plan import NetworkPlan
from adapters.network.private_network import PrivateNetwork
from adapters.outpost.isolated_python import run_module
from adapters.sandbox.bubblewrap import trial_command
from adapters.sandbox.sandbox import Sandbox
from domain.errors import BadInput
from domain.sandbox.confinement import HOST, Confinement

NO_PASTA = "pasta is not installed. It is in the package `passt`"

_TRIAL_SECONDS = 60
_UNUSED_ADDRESS = ("192.0.0.7", 1)


@dataclass(frozen=True)
class NetworkSupport:
    """What keeps this machine from giving each kind of private network. "" means nothing.

    It is stored in an outpost's ticket, so its field names are fixed.
    """

    namespace_problem: str = "there is no sandbox"  # rules out every private network
    pasta_problem: str = ""  # rules out only "open"
    pasta: str | None = None

    @property
    def open_problem(self) -> str:
        """Why the default network is not to be had here, or "" if it is."""
        return self.namespace_problem or self.pasta_problem

    def is_private(self, confinement: Confinement) -> bool:
        """Tells whether a process gets a private network. Raises BadInput if it must but can't."""
        if confinement.network == HOST:
            return False
        problem = self.open_problem if confinement.allow_list is None else self.namespace_problem
        if problem and confinement.demands_own_network:
            raise BadInput(
                f"The config sets `{confinement.demands[0]}`, but this machine cannot give a "
                f'process a network of its own: {problem}. Fix that, or set network = "host".'
            )
        return not problem

    @property
    def fallback_notice(self) -> str:
        """The warning that the default network is not to be had here."""
        return (
            f"Tasks share this machine's network, since they can have none of their own: "
            f"{self.open_problem}. An agent can reach whatever listens here, Shiftboss too. "
            'Fix that, or accept it with network = "host".'
        )


def find_support(sandbox: Sandbox, pasta: str | None, why_none: str = NO_PASTA) -> NetworkSupport:
    """Tries the networks out. `why_none` says why there is no `pasta`, if there is none."""
    if not sandbox.program:
        return NetworkSupport(f"there is no sandbox ({sandbox.why_none})")
    pasta_problem = _problem_with(sandbox.program, pasta) if pasta else why_none
    if not pasta_problem:
        return NetworkSupport("", "", pasta)
    return NetworkSupport(_problem_with(sandbox.program, ""), pasta_problem)


def _problem_with(bubblewrap: str, pasta: str) -> str:
    """Runs `main` in a process of its own, since it forks, and returns its error or ""."""
    try:
        argv = run_module(__name__, bubblewrap, pasta)
        trial = subprocess.run(argv, capture_output=True, timeout=_TRIAL_SECONDS)
    except subprocess.TimeoutExpired:
        return f"a trial did not end within {_TRIAL_SECONDS} s"
    if not trial.returncode:
        return ""
    return os.fsdecode(trial.stderr).strip().rpartition("\n")[2] or "a trial failed"


def main(bubblewrap: str, pasta: str) -> None:
    """Starts an empty sandbox with a private network, and exits with an error if that fails."""
    network = PrivateNetwork(NetworkPlan(pasta=pasta or None, closed=[_UNUSED_ADDRESS]))
    argv = network.wrap(trial_command(bubblewrap))
    with subprocess.Popen(argv, pass_fds=network.descriptors) as sandbox:
        try:
            network.connect()
        except (NetworkError, OSError) as error:
            sys.exit(str(error))
        finally:
            network.release()
    network.close()
    sys.exit(sandbox.returncode)
