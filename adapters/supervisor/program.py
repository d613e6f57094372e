"""The supervisor: a detached process that owns one process tree and its output.

This is one file that uses only the standard library, so that it can run on any host with Python.
A supervisor is given a job's folder, with that folder's lock and control FIFO already open.
"""

import contextlib
import ctypes
import errno
import json
import os
import select
import signal
import socket
import subprocess
import sys
import time
from typing import Any

# The format and the names of the files in a job's folder are fixed. A supervisor outlives an
# upgrade, so a newer worker must understand what an older supervisor writes.
FORMAT = 1
JOB_FILE = "job.json"  # what to run; written before the start
LOCK_FILE = "lock"  # held for as long as the supervisor lives
CONTROL_FILE = "control"  # a FIFO; each byte is the number of a signal for the whole tree
STARTED_FILE = "started"  # created before the process is, so that nothing is ever started twice
ROOT_FILE = "root.json"  # the first process, for finding the tree if the supervisor is killed
TAIL_FILE = "tail"  # a ring buffer of the latest output, once the log is full
ERRORS_FILE = "errors"  # the supervisor's own standard error
EXIT_FILE = "exit.json"  # how the job ended; written once no process is left

# How long a child, such as `tee`, has to finish by itself once the first process has gone.
LINGER_SECONDS = 0.2
CHUNK = 1 << 16
REQUEST_BYTES = 4096  # a request to the fork server is a job's folder, padded to this size
IDLE_SECONDS = 20  # the fork server exits after this long without a request
FULL_BYTES = 1 << 20  # with less than this free, a failure is blamed on the disk

_NEVER = float("inf")
_PR_SET_CHILD_SUBREAPER = 36

_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


class Log:
    """A job's output, limited to `room` bytes.

    Output is appended to the log until the room is nearly used. After that only the tail is kept,
    in a ring buffer on disk, and is appended when the job ends.
    """

    def __init__(self, path: str, room: int, tail_size: int, ring_path: str) -> None:
        self.file = os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600)
        self.start = os.fstat(self.file).st_size
        self.head_room = max(0, room - tail_size)
        self.tail_size = tail_size
        self.ring_path = ring_path
        self.ring = -1  # the ring's descriptor, once it is needed
        self.overflow = 0  # how many bytes have been written to the ring in all

    def write(self, data: bytes) -> None:
        """Appends what still fits to the log, and writes the rest to the ring buffer."""
        head = data[: self.head_room]
        rest = data[self.head_room :]
        self.head_room -= len(head)
        with contextlib.suppress(OSError):  # a full disk must not end the agent
            self._append(head)
            if rest and self.ring < 0:
                self.ring = os.open(self.ring_path, os.O_RDWR | os.O_CREAT, 0o600)
            while rest:
                position = self.overflow % self.tail_size
                written = os.pwrite(self.ring, rest[: self.tail_size - position], position)
                self.overflow += written
                rest = rest[written:]

    def close(self) -> int:
        """Appends the tail from the ring buffer, and returns where this job's output ends."""
        with contextlib.suppress(OSError):
            done = max(0, self.overflow - self.tail_size)
            if done:
                self._append(b"\n[shiftboss] %d bytes left out here (limits.log_bytes)\n" % done)
            while done < self.overflow:
                data = os.pread(self.ring, min(CHUNK, self.overflow - done), done % self.tail_size)
                self._append(data)
                done += len(data)
        return os.fstat(self.file).st_size

    def _append(self, data: bytes) -> None:
        while data:
            written = os.write(self.file, data)
            data = data[written:]


def become_subreaper() -> None:
    """Makes orphaned descendants this process's children, on Linux only.

    No process can then escape by forking twice or by calling `setsid`.
    """
    if _prctl:
        _prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


def process_table() -> "dict[int, tuple[int, int]]":
    """Returns each live process's parent and start time, by pid. Empty where there is no /proc."""
    if sys.platform != "linux":
        return {}
    table = {}
    for name in os.listdir("/proc"):
        if name.isdigit():
            with contextlib.suppress(OSError, IndexError):
                table[int(name)] = parent_and_start(int(name))
    return table


def parent_and_start(pid: int) -> "tuple[int, int]":
    """Returns a process's parent and start time. Raises OSError if the process has ended."""
    with open(f"/proc/{pid}/stat", "rb") as file:
        fields = file.read().rpartition(b")")[2].split()
    state = fields[0]
    parent = fields[1]
    threads = fields[17]
    start_time = fields[19]
    if state == b"Z" and threads == b"1":  # a zombie with other threads is still running
        raise ProcessLookupError(pid)
    return int(parent), int(start_time)


def descendants(roots: "set[int]", table: "dict[int, tuple[int, int]]") -> "set[int]":
    """Returns the children of the roots, their children, and so on."""
    found: set[int] = set()
    while generation := {pid for pid, (parent, _) in table.items() if parent in roots} - found:
        found |= generation
        roots = generation
    return found


def signal_tree(root: int, number: int) -> None:
    """Sends the signal to every descendant of this supervisor."""
    table = process_table()
    if table:
        # Parents go first: a shell that outlived its child would run its next command.
        targets = sorted(descendants({os.getpid()}, table), key=lambda pid: (table[pid][1], pid))
    else:
        targets = [-root]  # without /proc, only the root's process group can be reached
    for pid in targets:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def spawn(job: "dict[str, Any]", output: int) -> "subprocess.Popen[bytes]":
    """Starts the job's first process, in a session of its own.

    If the program cannot be started, logs why and starts a shell that exits with 126 or 127.
    """
    options: dict[str, Any] = {"stdout": output, "stderr": output, "start_new_session": True}
    try:
        with open(job["stdin"], "rb") as stdin:
            return subprocess.Popen(
                job["argv"], stdin=stdin, env=job["environment"], cwd=job["cwd"], **options
            )
    except (OSError, ValueError) as error:
        # These are the machine's fault, so they are worth a retry.
        if getattr(error, "errno", None) in (errno.EAGAIN, errno.ENOMEM):
            raise
        reason = getattr(error, "strerror", error)
        os.write(output, os.fsencode(f"Cannot start {job['argv'][0]}: {reason}\n"))
        code = 127 if isinstance(error, FileNotFoundError) else 126
        return subprocess.Popen(f"exit {code}", shell=True, **options)


class TreeMonitor:
    """The supervisor's loop, which copies output, passes on signals and enforces the timeout."""

    def __init__(self, root: int, log: Log, timeout: float, grace: float) -> None:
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
        if now >= self.deadline:
            self.timed_out = True
            self.end(signal.SIGTERM)
        if now >= self.kill_at:
            signal_tree(self.root, signal.SIGKILL)
            self.kill_at = now + 0.02  # again, in case a process was forking
        return min(self.deadline - now, self.kill_at - now, 3600)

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


def supervise(folder: str, control: int) -> None:
    """Runs the job in the folder to its end, records its exit, and exits this process."""
    os.chdir(folder)
    with open(JOB_FILE) as file:
        job = json.load(file)
    become_subreaper()
    child_died, wake_up = os.pipe()
    os.set_blocking(wake_up, False)
    signal.set_wakeup_fd(wake_up, warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.signal(signal.SIGTERM, lambda *_: os.write(control, bytes([signal.SIGTERM])))
    log = Log(job["log"], job["log_room"], job["log_tail"], TAIL_FILE)

    os.close(os.open(STARTED_FILE, os.O_CREAT | os.O_EXCL, 0o600))
    began = time.monotonic()
    started_at = time.time()
    output, output_end = os.pipe()
    # The Popen must stay referenced: its finalizer would take the exit status for itself.
    root = spawn(job, output_end)
    os.close(output_end)
    with contextlib.suppress(OSError):
        write_json(ROOT_FILE, {"pid": root.pid, "start": parent_and_start(root.pid)[1]})

    watch = TreeMonitor(root.pid, log, job["timeout"], job["grace"])
    watch.run(output, control, child_died)
    status = watch.status or 0
    seconds = time.monotonic() - began
    disk = os.statvfs(".")
    log_end = log.close()
    exit_record = {
        "format": FORMAT,
        "code": 128 - status if status < 0 else status,  # a signal is reported as a shell would
        "timed_out": watch.timed_out,
        "signalled": bool(watch.sent),
        "started_at": started_at,
        "seconds": seconds,
        "disk_full": disk.f_bavail * disk.f_frsize < FULL_BYTES,
        "log_start": log.start,
        "log_end": log_end,
    }
    _record_exit(exit_record)
    os._exit(0)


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
        folder, descriptors, _, _ = socket.recv_fds(requests, REQUEST_BYTES, 3)
        if not folder:
            return
        _lock, control, errors = descriptors
        if not os.fork():
            requests.close()
            os.setsid()
            os.dup2(errors, 2)
            for received in descriptors:
                os.set_inheritable(received, False)
            supervise(os.fsdecode(folder.rstrip(b"\0")), control)
        for received in descriptors:
            os.close(received)
