"""Builds a sandbox's private network, and serves it from the supervisor's own threads."""

import contextlib
import json
import os
import signal
import socket
import time
from collections.abc import Iterator, Sequence
from functools import partial

from adapters.network import connections, pasta, proxy
from adapters.network.connections import Handler
from adapters.network.egress import Egress
from adapters.network.namespace import Namespace, NetworkError
from adapters.network.plan import NetworkPlan
from adapters.network.resolver import DNS_PORT, JOINED_PORTS, Resolver
from adapters.network.server_relay import ServerRelay

_NO_CAPABILITIES = "CapPrm:\t0000000000000000"
_POLL_SECONDS = 0.001
_READY_SECONDS = 50


class PrivateNetwork:
    """The network of one bubblewrap sandbox.

    Bubblewrap makes an empty network, and holds the program back until `connect` has filled it in.
    """

    def __init__(self, plan: NetworkPlan) -> None:
        self._plan = plan
        self._egress = Egress(plan)
        self._resolver = Resolver(self._egress)
        self._report, report_end = os.pipe()
        release_end, self._release = os.pipe()
        self.descriptors = (report_end, release_end)  # which bubblewrap must inherit
        self.pid: int | None = None  # of the sandbox's first process, once it is connected
        self._pasta: int | None = None  # a pidfd, since its pid could be used again

    @property
    def blocked_hosts(self) -> list[str]:
        return list(self._egress.blocked_hosts)

    def wrap(self, bubblewrap: Sequence[str]) -> list[str]:
        """Returns bubblewrap's command line, with the options that give it this network."""
        report, release = map(str, self.descriptors)
        options = ["--unshare-net", "--info-fd", report, "--block-fd", release]
        return [bubblewrap[0], *options, *bubblewrap[1:]]

    def connect(self) -> None:
        """Opens the ways out of the sandbox that has just been started, which stays held back.

        This does nothing if bubblewrap has failed, since its own exit then tells why.
        """
        for descriptor in self.descriptors:
            os.close(descriptor)
        with open(self._report) as stream:
            report = stream.read()
        if not report:
            return
        pid = json.loads(report)["child-pid"]
        connections.allow_many()
        try:
            with _deadline():
                if _wait_until_built(pid):
                    self._connect_namespace(Namespace(pid))
                    self.pid = pid
        except BaseException:
            os.kill(pid, signal.SIGKILL)  # or else it would start the program once we are gone
            self.close()
            raise

    def release(self) -> None:
        """Lets the sandbox start its program."""
        os.close(self._release)

    def close(self) -> None:
        """Ends pasta. If this is never called, pasta ends by itself soon after the sandbox."""
        if self._pasta is not None:
            with contextlib.suppress(ProcessLookupError):
                signal.pidfd_send_signal(self._pasta, signal.SIGKILL)

    def _connect_namespace(self, namespace: Namespace) -> None:
        plan = self._plan
        handlers = self._handlers()
        endpoints = [(socket.SOCK_STREAM, port) for port in handlers]
        if plan.allow_list is not None:
            endpoints.append((socket.SOCK_DGRAM, DNS_PORT))
        if plan.pasta:
            self._pasta = os.pidfd_open(pasta.start(plan.pasta, namespace))
        sockets = namespace.set_up(endpoints, plan.closed if plan.pasta else ())
        for (kind, port), opened in zip(endpoints, sockets, strict=True):
            if kind == socket.SOCK_STREAM:
                connections.serve(opened, partial(self._route, handlers[port]))
            else:
                connections.in_background(self._resolver.answer_all, opened)

    def _handlers(self) -> dict[int, Handler | None]:
        """Returns what serves each port at localhost. None: the port is for listed hosts only."""
        plan = self._plan
        handlers: dict[int, Handler | None] = {}
        if plan.allow_list:
            handlers |= dict.fromkeys(JOINED_PORTS)
        handlers |= dict.fromkeys(plan.host_ports, connections.forward_to_loopback)
        if plan.allow_list is not None:
            handlers[plan.proxy_port] = partial(proxy.handle, self._egress)
        if plan.server_url:
            handlers[plan.server_port] = ServerRelay(plan.server_url, plan.upstream_proxies).handle
        return handlers

    def _route(self, at_localhost: Handler | None, inside: socket.socket) -> None:
        if host := self._resolver.host_dialled_by(inside):
            self._resolver.join(inside, host)
        elif at_localhost:
            at_localhost(inside)


@contextlib.contextmanager
def _deadline() -> Iterator[None]:
    """Raises NetworkError in the block if that hangs, since no timeout of the job runs yet."""

    def give_up(*_: object) -> None:
        raise NetworkError(f"the sandbox's network was not ready within {_READY_SECONDS} s")

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(_READY_SECONDS)
    try:
        yield
    finally:
        signal.alarm(0)


def _wait_until_built(pid: int) -> bool:
    """Waits until bubblewrap has built its sandbox. Returns False if it has failed instead.

    Its last step is to drop its capabilities. Before that, pasta could not join the namespace.
    """
    while True:
        try:
            with open(f"/proc/{pid}/status") as file:
                status = file.read()
        except (FileNotFoundError, ProcessLookupError):
            return False
        if "State:\tZ" in status:
            return False
        if _NO_CAPABILITIES in status:
            return True
        time.sleep(_POLL_SECONDS)
