"""The supervisor: a detached process that owns one process tree and its output.

It uses only the standard library, so that it can run on any host with Python.
A supervisor is given a job's folder, with that folder's lock and control FIFO already open.
"""

import contextlib
import errno
import json
import os
import select
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from adapters.network.plan import NetworkPlan
from adapters.network.private_network import PrivateNetwork
from adapters.supervisor import shared_network
from adapters.supervisor.limits import Limits, LimitWatch
from adapters.supervisor.output import CHUNK, Log
from adapters.supervisor.process_tree import become_subreaper, signal_tree

# The format and the names of the files in a job's folder are fixed. A supervisor outlives an
# upgrade, so a newer worker must understand what an older supervisor writes.
FORMAT = 1
JOB_FILE = "job.json"  # the tree's HOME, for finding the tree if the supervisor is killed
LOCK_FILE = "lock"  # held for as long as the supervisor lives
CONTROL_FILE = "control"  # a FIFO; each byte is the number of a signal for the whole tree
EXTENSION_FILE = "extension"  # seconds to add to the timeout; rewritten as they grow or shrink
STARTED_FILE = "started"  # created before the process is, so that nothing is ever started twice
ROOT_FILE = "root.json"  # the first process, for finding the tree if the supervisor is killed
TAIL_FILE = "tail"  # a ring buffer of the latest output, once the log is full
ERRORS_FILE = "errors"  # the supervisor's own standard error
EXIT_FILE = "exit.json"  # how the job ended; written once no process is left

# How long a child, such as `tee`, has to finish by itself once the first process has gone.
LINGER_SECONDS = 0.2
REQUEST_BYTES = 4096  # a request to the fork server is a job's folder, padded to this size
IDLE_SECONDS = 20  # the fork server exits after this long without a request
FULL_BYTES = 1 << 20  # with less than this free, a failure is blamed on the disk

_NEVER = float("inf")
_EXTENSION_POLL_SECONDS = 0.5


def read_extension(path: "str | Path") -> float:
    """Returns the seconds in an extension file, or 0 if there is no such file."""
    try:
        return float(Path(path).read_text())
    except (FileNotFoundError, ValueError):  # a power cut can leave it empty
        return 0


def spawn(job: dict[str, Any], output: int, **options: Any) -> "subprocess.Popen[bytes]":
    """Starts the job's first process, in a session of its own, with more options for `Popen`.

    If the program cannot be started, logs why and starts a shell that exits with 126 or 127.
    """
    basics: dict[str, Any] = {"stdout": output, "stderr": output, "start_new_session": True}
    try:
        with open(job["stdin"], "rb") as stdin:
            return subprocess.Popen(
                job["argv"],
                stdin=stdin,
                env=job["environment"],
                cwd=job["cwd"],
                **basics,
                **options,
            )
    except (OSError, ValueError) as error:
        # These are the machine's fault, so they are worth a retry.
        if getattr(error, "errno", None) in (errno.EAGAIN, errno.ENOMEM):
            raise
        reason = getattr(error, "strerror", error)
        os.write(output, os.fsencode(f"Cannot start {job['argv'][0]}: {reason}\n"))
        code = 127 if isinstance(error, FileNotFoundError) else 126
        return subprocess.Popen(f"exit {code}", shell=True, **basics)


class TreeMonitor:
    """The supervisor's loop, which copies output, passes on signals and enforces the limits."""

    def __init__(
        self, root: int, log: Log, timeout: float, grace: float, limits: LimitWatch | None = None
    ) -> None:
        self.limits = limits or LimitWatch(Limits())
        self.root = root
        self.log = log
        self.grace = grace
        self.deadline = time.monotonic() + timeout
        self.kill_at = _NEVER
        self.status: int | None = None
        self.timed_out = False
        self.sent: set[int] = set()  # the signals that were sent to end the tree
        self.time_left: float | None = None  # while the tree is frozen

    def run(self, output: int, control: int, child_died: int) -> None:
        """Runs until no process of the tree is left, and then logs the remaining output."""
        sources = select.poll()
        for source in (output, control, child_died):
            sources.register(source, select.POLLIN)
        while self.reap():
            for source, _ in sources.poll(1000 * self.keep_time()):
                data = os.read(source, CHUNK)
                if not data:
                    sources.unregister(source)
                elif source == output:
                    self.log.write(data)
                    self.limits.note_activity()
                elif source == control:
                    for number in data:
                        self._handle_signal(number)
        os.set_blocking(output, False)
        with contextlib.suppress(BlockingIOError):
            while data := os.read(output, CHUNK):
                self.log.write(data)

    def _handle_signal(self, number: int) -> None:
        if number in (signal.SIGSTOP, signal.SIGCONT):
            self.freeze(number)
        else:
            self.end(number)

    def reap(self) -> bool:
        """Collects the children that have ended, and returns whether any child is left."""
        try:
            while True:
                pid, wait_status = os.waitpid(-1, os.WNOHANG)
                if not pid:
                    return True
                if pid == self.root and self.status is None:
                    self.status = os.waitstatus_to_exitcode(wait_status)
                    if not self.sent:
                        self.deadline = _NEVER
                        self.kill_at = time.monotonic() + LINGER_SECONDS
        except ChildProcessError:
            if sys.platform != "linux":
                signal_tree(self.root, signal.SIGKILL)
            return False

    def keep_time(self) -> float:
        """Acts on the deadlines that have passed, and returns the seconds until the next one."""
        now = time.monotonic()
        if now >= self.deadline and now >= self.deadline + read_extension(EXTENSION_FILE):
            self.timed_out = True
            self.end(signal.SIGTERM)
        if now >= self.limits.next_look and self.limits.look() and not self.timed_out:
            self.end(signal.SIGKILL)
        if now >= self.kill_at:
            signal_tree(self.root, signal.SIGKILL)
            self.kill_at = now + 0.02  # again, in case a process was forking
        look_at_clock = self.deadline if now < self.deadline else now + _EXTENSION_POLL_SECONDS
        return max(0, min(look_at_clock, self.kill_at, self.limits.next_look) - now)

    def freeze(self, number: int) -> None:
        """Freezes the tree on SIGSTOP, and resumes it on SIGCONT. The timeout pauses meanwhile."""
        is_frozen = self.time_left is not None
        wants_frozen = number == signal.SIGSTOP
        if self.sent or is_frozen == wants_frozen:
            return
        for _ in range(2):  # again, in case a process was forking
            signal_tree(self.root, number)
        if self.time_left is None:
            self.time_left = self.deadline - time.monotonic()
            self.deadline = _NEVER
        else:
            self.deadline = time.monotonic() + self.time_left
            self.time_left = None

    def end(self, number: int) -> None:
        """Sends the tree a signal to end it, and schedules SIGKILL for after the grace period."""
        if number != signal.SIGKILL:
            self.freeze(signal.SIGCONT)
        if number not in self.sent:
            self.sent.add(number)
            signal_tree(self.root, number)
        grace = 0 if number == signal.SIGKILL else self.grace
        self.deadline = _NEVER
        self.kill_at = min(self.kill_at, time.monotonic() + grace)


def write_json(path: str, content: object) -> None:
    """Writes a JSON file atomically."""
    with open(f"{path}.draft", "w") as file:
        json.dump(content, file)
    os.replace(f"{path}.draft", path)


def supervise(folder: str, control: int, settings: int | None = None) -> None:
    """Runs the job in the folder to its end, records its exit, and exits this process.

    `settings` is the open file that describes the job, if the folder's own file does not.
    """
    os.chdir(folder)
    with open(JOB_FILE if settings is None else settings) as file:
        job = json.load(file)
    child_died, wake_up = os.pipe()
    os.set_blocking(wake_up, False)
    signal.set_wakeup_fd(wake_up, warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.signal(signal.SIGTERM, lambda *_: os.write(control, bytes([signal.SIGTERM])))
    restrictions = job.get("restrictions", {})
    secrets = restrictions.get("secrets", ())
    log = Log(job["log"], job["log_room"], job["log_tail"], TAIL_FILE, secrets)
    limits = LimitWatch(Limits(**restrictions.get("limits", {})))
    plan = NetworkPlan(**restrictions["network"]) if restrictions.get("network") else None
    network = PrivateNetwork(plan) if plan and not plan.holder else None

    os.close(os.open(STARTED_FILE, os.O_CREAT | os.O_EXCL, 0o600))
    began = time.monotonic()
    started_at = time.time()
    output, output_end = os.pipe()
    # The Popen must stay referenced: its finalizer would take the exit status for itself.
    if plan and plan.holder:
        root = _start_in_shared_network(job, output_end, limits, Path(plan.holder))
    else:
        root = _start_tree(job, output_end, limits, network)
    os.close(output_end)

    monitor = TreeMonitor(root.pid, log, job["timeout"], job["grace"], limits)
    monitor.run(output, control, child_died)
    seconds = time.monotonic() - began
    if network:
        network.close()
    limits.finish(was_ended=bool(monitor.sent))
    status = monitor.status or 0
    if limits.exceeded:
        status = -signal.SIGKILL
    disk = os.statvfs(".")
    log_end = log.close()
    exit_record = {
        "format": FORMAT,
        "code": 128 - status if status < 0 else status,  # a signal is reported as a shell would
        "timed_out": monitor.timed_out,
        "signalled": bool(monitor.sent) and not limits.exceeded,
        "started_at": started_at,
        "seconds": seconds,
        "disk_full": disk.f_bavail * disk.f_frsize < FULL_BYTES,
        "log_start": log.start,
        "log_end": log_end,
        "exceeded": limits.exceeded,
        "peak_memory_mb": limits.peak_memory_mb,
        "blocked_hosts": network.blocked_hosts if network else [],
    }
    _record_exit(exit_record)
    os._exit(0)


def _start_tree(
    job: dict[str, Any], output: int, limits: LimitWatch, network: PrivateNetwork | None
) -> "subprocess.Popen[bytes]":
    """Starts the job's first process, in its cgroup and its private network if it has those."""
    options: dict[str, Any] = {"preexec_fn": limits.cgroup.join if limits.cgroup else None}
    if network:
        job = job | {"argv": network.wrap(job["argv"])}
        options["pass_fds"] = network.descriptors
    else:
        become_subreaper()
    root = spawn(job, output, **options)
    _record_process(ROOT_FILE, root.pid)
    if network:
        network.connect()
        if network.pid:
            _record_process(shared_network.NETWORK_FILE, network.pid)
        # Only now, so that pasta is no part of the tree: it must outlast a tree that shuts down.
        become_subreaper()
        network.release()
    return root


def _start_in_shared_network(
    job: dict[str, Any], output: int, limits: LimitWatch, holder: Path
) -> "subprocess.Popen[bytes]":
    """Starts the job's first process, in its cgroup and in the network of another job."""
    namespace = shared_network.namespace_of(holder, LOCK_FILE)

    def enter() -> None:
        if limits.cgroup:
            limits.cgroup.join()
        namespace.enter()

    become_subreaper()
    job = job | {"argv": shared_network.as_same_user(job["argv"], namespace)}
    root = spawn(job, output, preexec_fn=enter)
    _record_process(ROOT_FILE, root.pid)
    return root


def _record_process(file: str, pid: int) -> None:
    with contextlib.suppress(OSError):  # it may have ended already
        write_json(file, shared_network.record_of(pid))


def _record_exit(exit_record: object) -> None:
    """Writes the exit record, and keeps retrying while the disk is full."""
    while True:
        try:
            write_json(EXIT_FILE, exit_record)
            return
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            time.sleep(0.5)


def main(descriptor: str) -> None:
    """Runs the fork server, which forks a supervisor for each request on the socket.

    Forking is far quicker than starting Python. The server exits when it has been idle for a while,
    or when the other end closes the socket.
    """
    if os.fork():
        os._exit(0)
    requests = socket.socket(fileno=int(descriptor))
    waiting = select.poll()
    waiting.register(requests, select.POLLIN)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    # An agent would inherit the signals that `nohup` or `&` made the server ignore.
    # A handler, unlike SIG_IGN, is reset to the default when a program is executed.
    for number in signal.valid_signals():
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        if not waiting.poll(1000 * IDLE_SECONDS):
            requests.shutdown(socket.SHUT_RD)  # what has been sent is still read
        folder, descriptors, _, _ = socket.recv_fds(requests, REQUEST_BYTES, 4)
        if not folder:
            return
        _lock, control, errors, settings = descriptors
        if not os.fork():
            requests.close()
            os.setsid()
            os.dup2(errors, 2)
            for received in descriptors:
                os.set_inheritable(received, False)
            supervise(os.fsdecode(folder.rstrip(b"\0")), control, settings)
        for received in descriptors:
            os.close(received)
