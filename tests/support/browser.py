"""A real Chromium."""

import contextlib
import os
import shutil
import subprocess
import sys

from playwright.sync_api import sync_playwright

from tests.support.tools import installed

_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


def chromium():
    """Returns the machine's own browser.

    If it has none: Debian's for root, and else Playwright's, for which this returns None.
    """

    def on_path():
        return shutil.which("chromium") or shutil.which("chromium-browser")

    def install(folder):
        if os.geteuid() == 0 and shutil.which("apt-get"):
            subprocess.run(
                "apt-get update && apt-get install --yes chromium", shell=True, check=True
            )
        else:
            subprocess.run([sys.executable, "-m", "playwright", "install", "chromium"], check=True)
        folder.mkdir()

    if not on_path():
        installed("chromium", install)
    return on_path()


@contextlib.contextmanager
def running_browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium(), args=_QUIET)
