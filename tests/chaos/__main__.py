"""Runs many tasks under many faults, checks the invariants, and prints the run's record as JSON.

The seed fixes the tasks and the faults' order.
"""

import argparse
import contextlib
import json
import shutil
import signal
import sys
import tempfile
import traceback
from pathlib import Path

from tests.chaos.evidence import keep_evidence
from tests.chaos.layouts import LAYOUTS
from tests.chaos.run import UPGRADE, WORK, Run

_SECONDS_TO_END = 180


class CutOff(BaseException):
    """The run's time is up, or it was told to end."""


def main():
    asked, folder = _parse(), Path(tempfile.mkdtemp(prefix="shiftboss-chaos-"))
    for number in (signal.SIGALRM, signal.SIGTERM):
        signal.signal(number, _cut_off)
    signal.alarm(60 * asked.minutes)
    print(f"The run's folder is {folder}.", flush=True)
    run = Run(asked, folder)
    with contextlib.ExitStack() as cleanup:
        try:
            run.start(cleanup)
            found = run.violations()
        except (Exception, CutOff) as error:
            traceback.print_exc()
            found = [f"the run did not finish: {error!r}"]
        signal.alarm(_SECONDS_TO_END)
        record = run.record(found)
        print(*found, json.dumps(record), sep="\n", flush=True)
        if found:
            keep_evidence(run, found)
    if found:
        sys.exit(f"{len(found)} violations. The evidence is in {folder}.")
    shutil.rmtree(folder)


def _parse():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__)
    parser.add_argument("layout", choices=LAYOUTS)
    for name, default in (("seed", 1), ("tasks", 1000), ("faults", 100), ("minutes", 60)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--only", help="the faults to use, such as kill_worker,upgrade")
    parser.add_argument("--work", help="what to run beside plain tasks, such as plans,keys")
    asked = parser.parse_args()
    for option, known in (("only", [*LAYOUTS[asked.layout].fault_names, UPGRADE]), ("work", WORK)):
        text = getattr(asked, option)
        names = list(known) if text is None else text.replace(",", " ").split()
        if set(names) - set(known):
            parser.error(f"--{option} takes only {', '.join(known)}")
        setattr(asked, option, names)
    return asked


def _cut_off(number, _):
    raise CutOff(signal.Signals(number).name)


if __name__ == "__main__":
    main()
