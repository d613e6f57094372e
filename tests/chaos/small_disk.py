"""A disk of the run's own for the data folder, which a fault can fill."""

import contextlib
import ctypes
import os
import shutil

from tests.support.offline import unshare

_NEW_MOUNTS, _RECURSIVELY_PRIVATE, _REMOUNT = 0x20000, 0x44000, 0x20
_SIZE = 4 << 30  # it takes only as much memory as its files do
_MARGIN = 32 << 20
_libc = ctypes.CDLL(None, use_errno=True)


@contextlib.contextmanager
def small_disk(folder):
    """Only this process and its children see it. No thread may be running yet."""
    unshare(_NEW_MOUNTS)
    folder.mkdir(parents=True)
    failed = _libc.mount(b"none", b"/", None, _RECURSIVELY_PRIVATE, None)
    assert not failed, os.strerror(ctypes.get_errno())
    _mount(folder, 0, _SIZE)
    try:
        yield
    finally:
        _libc.umount2(bytes(folder), 2)


@contextlib.contextmanager
def full(folder):
    """Yields a function that takes all the free space. The disk shrinks first, so that is quick."""

    def fill():
        for size in (1 << 20, 1 << 12):
            with contextlib.suppress(OSError):
                while file.write(bytes(size)):
                    pass

    ballast = folder / "ballast"
    with ballast.open("wb", buffering=0) as file:
        _mount(folder, _REMOUNT, shutil.disk_usage(folder).used + _MARGIN)
        try:
            yield fill
        finally:
            _mount(folder, _REMOUNT, _SIZE)
            ballast.unlink()


def _mount(folder, flags, size):
    failed = _libc.mount(b"tmpfs", bytes(folder), b"tmpfs", flags, b"size=%d" % size)
    assert not failed, os.strerror(ctypes.get_errno())
