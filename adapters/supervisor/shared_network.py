"""Lets one job join the private network of another, as an agent joins that of its services."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

from adapters.files import read_json_object
from adapters.locks import is_held
from adapters.network.namespace import Namespace, NetworkError
from adapters.supervisor.process_tree import parent_and_start

NETWORK_FILE = "network.json"  # in a job's folder: a process that is in the job's network

_POLL_SECONDS = 0.005


def record_of(pid: int) -> dict[str, int]:
    """Returns what identifies a process even after its pid has been used again."""
    return {"pid": pid, "start": parent_and_start(pid)[1]}


def namespace_of(holder: Path, lock_name: str) -> Namespace:
    """Waits until the job in the folder has built its network, and returns that network."""
    while is_held(holder / lock_name):
        if record := read_json_object(holder / NETWORK_FILE):
            namespace = Namespace(record["pid"])
            if record_of(record["pid"]) == record:
                return namespace
        time.sleep(_POLL_SECONDS)
    raise NetworkError("the network of the services is gone")


def as_same_user(bubblewrap: Sequence[str], namespace: Namespace) -> list[str]:
    """Returns bubblewrap's command line for a process that has entered the namespace.

    An ordinary user enters the user namespace that owns it too, and counts as root there.
    """
    if not namespace.owner_path:
        return list(bubblewrap)
    options = ["--unshare-user", "--uid", str(os.getuid()), "--gid", str(os.getgid())]
    return [bubblewrap[0], *options, *bubblewrap[1:]]
