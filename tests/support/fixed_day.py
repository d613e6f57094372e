"""Runs Shiftboss with the ledger's clock stopped, so that no midnight resets a cap in a test."""

import sys
from datetime import UTC, datetime

import shiftboss
from adapters.store import ledger

# In the future, so that a wait for the next day never ends by itself.
NOW = datetime(2100, 3, 14, 12, tzinfo=UTC)


class StoppedClock(datetime):
    @classmethod
    def now(cls, tz=None):
        return NOW


def on_a_fixed_day(stack):
    """Make a stack that is not started yet run through this file."""
    stack.command = stack.folder / "shiftboss-on-a-fixed-day"
    stack.command.write_text(f'#!/bin/sh\nexec "{sys.executable}" -P "{__file__}" "$@"\n')
    stack.command.chmod(0o755)
    return stack


if __name__ == "__main__":
    ledger.datetime = StoppedClock
    shiftboss.main()
