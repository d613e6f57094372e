"""Runs the named benchmarks, or all of them.

BENCH_SCALE=0.1 does a tenth of the work, to try them out.
"""

import argparse
import subprocess
import sys
import time

NAMES = (
    "task",
    "sandbox",
    "responsiveness",
    "gateway",
    "budgets",
    "git",
    "install",
    "receipts",
    "landing",
    "night",
    "plans",
    "control",
    "dequeue",
    "reading",
    "board_page",
    "diff_page",
    "runtime",
    "load",
)


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(NAMES))
    names, broken = parser.parse_args().names or NAMES, []
    if unknown := [name for name in names if name not in NAMES]:
        parser.error(f"no such benchmark: {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
    for name in names:
        print(f"== {name}", flush=True)
        began = time.perf_counter()
        # A process for each, so that none inherits another's threads, memory or children.
        if subprocess.run([sys.executable, "-u", "-m", f"benchmarks.{name}"]).returncode:
            broken.append(name)
        print(f"({time.perf_counter() - began:.0f} s)\n", flush=True)
    if broken:  # a missed target is a figure, and not a failure
        sys.exit(f"Did not finish: {', '.join(broken)}")


if __name__ == "__main__":
    main()
