"""The commit status by which a receipt shows on a forge, where branch protection can require it."""

import re
from collections.abc import Sequence
from typing import Literal

from domain.receipts.receipt import Receipt, Verdict
from domain.receipts.verdicts import MEANINGS
from domain.text import hide, one_line, shorten
from domain.values import Value

CONTEXT = "shiftboss"

# This tells Shiftboss's statuses from a person's, who may well use the same token.
_PREFIX = "Receipt: "
# GitHub refuses a longer description, and one with a character such as an emoji.
_LONGEST_DESCRIPTION = 140
_FOUR_BYTE_CHARACTER = re.compile("[\U00010000-\U0010ffff]")

_State = Literal["success", "failure", "pending"]


class Status(Value):
    """A commit status with Shiftboss's context."""

    state: str
    description: str
    url: str | None = None


def is_own_context(context: str) -> bool:
    """Tells whether a status's context is Shiftboss's. GitHub ignores a context's case."""
    return context.lower() == CONTEXT


def status_for(receipt: Receipt, url: str | None, secrets: Sequence[str]) -> Status:
    """Returns the status of a receipt's commit, which links to `url`."""
    state, summary = _state_and_summary(receipt)
    description = _FOUR_BYTE_CHARACTER.sub("?", _PREFIX + one_line(hide(summary, secrets)))
    return Status(state=state, description=shorten(description, _LONGEST_DESCRIPTION), url=url)


def is_news(status: Status, posted: Sequence[Status]) -> bool:
    """Tells whether a status differs from the last that Shiftboss posted. `posted` is oldest first.

    So a person's later status, which accepts a doubted commit, holds until the evidence changes.
    """
    own = [(one.state, one.description) for one in posted if one.description.startswith(_PREFIX)]
    return own[-1:] != [(status.state, status.description)]


def _state_and_summary(receipt: Receipt) -> tuple[_State, str]:
    verdict = receipt.verdict
    if verdict is Verdict.REJECTED:
        failures = [check.describe_failure() for check in receipt.checks if not check.passed]
        return "failure", " ".join([f"{verdict}.", *receipt.objections, *failures])
    if receipt.doubts:
        count = "a doubt" if len(receipt.doubts) == 1 else f"{len(receipt.doubts)} doubts"
        return "failure", f"{verdict}, with {count}. {receipt.doubts[0]}"
    # With no check or no change, nothing speaks for the commit or against it.
    state: _State = "success" if verdict in (Verdict.VERIFIED, Verdict.NO_WORSE) else "pending"
    return state, f"{verdict}. {MEANINGS[verdict].capitalize()}."
