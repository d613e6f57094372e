"""The supervisor: a detached process that owns one process tree and its output.

Standard library only, and one file, so that it can be sent to any host with Python.
Each is handed a folder, with that one's lock and control FIFO. The spool in the folder:

    job.json    what to run, written before the start
    lock        held for as long as the supervisor lives
    control     a FIFO; each byte is the number of a signal for the whole tree
    started     on disk before the process exists, so that nothing is ever started twice
    root.json   the first process, for finding the tree if the supervisor is killed
    exit.json   how it ended, written once no process is left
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

FORMAT = 1
LINGER_SECONDS = (
    0.2  # for a child, such as `tee`, to finish by itself once the first process has gone
)
CHUNK = 1 << 16
REQUEST_BYTES, IDLE_SECONDS = 4096, 20
FULL_BYTES = 1 << 20  # with less than this free, a failure is put down to the disk

_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


class Log:
    """Appends until the room is nearly used, then keeps only the tail, in a ring on disk."""

    def __init__(self, path: str, room: int, tail_size: int, ring_path: str) -> None:
        self.file = os.open(path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o600)
        self.start = os.fstat(self.file).st_size
        self.head_room, self.tail_size, self.ring_path = (
            max(0, room - tail_size),
            tail_size,
            ring_path,
        )
        self.ring = -1
        self.overflow = 0

    def write(self, data: bytes) -> None:
        head, rest = data[: self.head_room], data[self.head_room :]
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
        """Returns where this job's output ends."""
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
            data = data[os.write(self.file, data) :]


def become_subreaper() -> None:
    """Linux only: orphans become our children, so that nothing escapes by forking twice or `setsid`."""
    if _prctl:
        _prctl(36, 1, 0, 0, 0)


def process_table() -> "dict[int, tuple[int, int]]":
    """Each live process's parent and start time. Empty where there is no /proc."""
    table = {}
    for name in os.listdir("/proc") if sys.platform == "linux" else ():
        if name.isdigit():
            with contextlib.suppress(OSError, IndexError):
                table[int(name)] = parent_and_start(int(name))
    return table


def parent_and_start(pid: int) -> "tuple[int, int]":
    with open(f"/proc/{pid}/stat", "rb") as file:
        fields = file.read().rpartition(b")")[2].split()
    if fields[0] == b"Z" and fields[17] == b"1":
        raise ProcessLookupError(pid)
    return int(fields[1]), int(fields[19])


def descendants(roots: "set[int]", table: "dict[int, tuple[int, int]]") -> "set[int]":
    found: set[int] = set()
    while generation := {pid for pid, (parent, _) in table.items() if parent in roots} - found:
        found |= generation
        roots = generation
    return found


def signal_tree(root: int, number: int) -> None:
    # Parents go first: a shell that outlived its child would run its next command.
    table = process_table()
    tree = sorted(descendants({os.getpid()}, table), key=lambda pid: (table[pid][1], pid))
    for pid in tree if table else [-root]:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def spawn(job: "dict[str, Any]", output: int) -> "subprocess.Popen[bytes]":
    apart: dict[str, Any] = {"stdout": output, "stderr": output, "start_new_session": True}
    try:
        with open(job["stdin"], "rb") as stdin:
            return subprocess.Popen(
                job["argv"], stdin=stdin, env=job["environment"], cwd=job["cwd"], **apart
            )
    except (OSError, ValueError) as error:
        if getattr(error, "errno", None) in (
            errno.EAGAIN,
            errno.ENOMEM,
        ):  # the machine's fault, so worth a retry
            raise
        os.write(
            output,
            os.fsencode(f"Cannot start {job['argv'][0]}: {getattr(error, 'strerror', error)}\n"),
        )
        return subprocess.Popen(
            f"exit {127 if isinstance(error, FileNotFoundError) else 126}", shell=True, **apart
        )


class Watch:
    """Pumps output and signals until no process of the tree is left."""

    def __init__(self, root: int, log: Log, timeout: float, grace: float) -> None:
        self.root, self.log, self.grace = root, log, grace
        self.deadline = time.monotonic() + timeout
        self.kill_at = float("inf")
        self.status: int | None = None
        self.timed_out = False
        self.sent: set[int] = set()
        self.time_left: float | None = None  # while the tree is frozen

    def run(self, output: int, control: int, child_died: int) -> None:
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
                        (self.freeze if number in (signal.SIGSTOP, signal.SIGCONT) else self.end)(
                            number
                        )
        os.set_blocking(output, False)
        with contextlib.suppress(BlockingIOError):
            while data := os.read(output, CHUNK):
                self.log.write(data)

    def reap(self) -> bool:
        """True while a process is left."""
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self.root and self.status is None:
                    self.status = os.waitstatus_to_exitcode(ended[1])
                    if not self.sent:
                        self.deadline, self.kill_at = (
                            float("inf"),
                            time.monotonic() + LINGER_SECONDS,
                        )
        except ChildProcessError:
            if sys.platform != "linux":
                signal_tree(self.root, signal.SIGKILL)
            return False
        return True

    def keep_time(self) -> float:
        """Acts on what is due, and returns the seconds until the next thing is."""
        now = time.monotonic()
        if now >= self.deadline:
            self.timed_out = True
            self.end(signal.SIGTERM)
        if now >= self.kill_at:
            signal_tree(self.root, signal.SIGKILL)
            self.kill_at = now + 0.02  # again, in case one was forking
        return min(self.deadline - now, self.kill_at - now, 3600)

    def freeze(self, number: int) -> None:
        """Or thaws. The time limit stands still meanwhile."""
        if self.sent or (self.time_left is None) != (number == signal.SIGSTOP):
            return
        for _ in range(2):  # again, in case one was forking
            signal_tree(self.root, number)
        if (left := self.time_left) is None:
            self.time_left, self.deadline = self.deadline - time.monotonic(), float("inf")
        else:
            self.time_left, self.deadline = None, time.monotonic() + left

    def end(self, number: int) -> None:
        if number != signal.SIGKILL:
            self.freeze(signal.SIGCONT)
        if number not in self.sent:
            self.sent.add(number)
            signal_tree(self.root, number)
        grace = 0 if number == signal.SIGKILL else self.grace
        self.deadline, self.kill_at = float("inf"), min(self.kill_at, time.monotonic() + grace)


def record(path: str, content: object) -> None:
    with open(f"{path}.draft", "w") as file:
        json.dump(content, file)
    os.replace(f"{path}.draft", path)


def supervise(folder: str, control: int) -> None:
    os.chdir(folder)
    with open("job.json") as file:
        job = json.load(file)
    become_subreaper()
    child_died, wake_up = os.pipe()
    os.set_blocking(wake_up, False)
    signal.set_wakeup_fd(wake_up, warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.signal(signal.SIGTERM, lambda *_: os.write(control, bytes([signal.SIGTERM])))
    log = Log(job["log"], job["log_room"], job["log_tail"], "tail")

    os.close(os.open("started", os.O_CREAT | os.O_EXCL, 0o600))
    began, started_at = time.monotonic(), time.time()
    output, output_end = os.pipe()
    root = (
        _kept := spawn(job, output_end)
    ).pid  # once dropped, it would take the exit status for itself
    os.close(output_end)
    with contextlib.suppress(OSError):
        record("root.json", {"pid": root, "start": parent_and_start(root)[1]})

    watch = Watch(root, log, job["timeout"], job["grace"])
    watch.run(output, control, child_died)
    status = watch.status or 0
    ending: dict[str, float] = {
        "format": FORMAT,
        "code": 128 - status if status < 0 else status,
        "timed_out": watch.timed_out,
    }
    ending |= {
        "signalled": bool(watch.sent),
        "started_at": started_at,
        "seconds": time.monotonic() - began,
    }
    disk = os.statvfs(".")
    ending |= {
        "disk_full": disk.f_bavail * disk.f_frsize < FULL_BYTES,
        "log_start": log.start,
        "log_end": log.close(),
    }
    while True:
        try:
            record("exit.json", ending)
            os._exit(0)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            time.sleep(0.5)


def main(descriptor: str) -> None:
    """Forks a supervisor for each request, which is far quicker than starting Python. Ends when idle or abandoned."""
    if os.fork():
        os._exit(0)
    requests = socket.socket(fileno=int(descriptor))
    (waiting := select.poll()).register(requests, select.POLLIN)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    for number in (
        signal.valid_signals()
    ):  # an agent would inherit what `nohup` or `&` made the server ignore
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        if not waiting.poll(1000 * IDLE_SECONDS):
            requests.shutdown(socket.SHUT_RD)  # what has been sent is still read
        folder, descriptors, _, _ = socket.recv_fds(requests, REQUEST_BYTES, 3)
        if not folder:
            return
        lock, control, errors = descriptors
        if not os.fork():
            requests.close()
            os.setsid()
            os.dup2(errors, 2)
            for one in descriptors:
                os.set_inheritable(one, False)
            supervise(os.fsdecode(folder.rstrip(b"\0")), control)
        for one in (lock, control, errors):
            os.close(one)
