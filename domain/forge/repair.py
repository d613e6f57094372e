"""The repair loop's rules: what goes back to the agent, in which words, and when a person is asked instead."""

import re

from domain.forge.model import Comment, FailedRun, LineComment, Review, ReviewComment
from domain.task.commands import NeedsPerson, Repair
from domain.task.model import Task
from domain.text import clip, name_some, plain, storable
from domain.values import Value

_ORDER = re.compile(r"\s*/shiftboss\b:?\s*(.*)", re.IGNORECASE | re.DOTALL)
_LONGEST_OUTPUT, _LONGEST_MESSAGE = 12_000, 200_000


class ReviewInstruction(Value):
    """A review or a line comment that starts with `/shiftboss`."""

    key: str
    author: str
    text: str  # what follows the command
    lines: tuple[LineComment, ...] = ()  # of a review
    on: LineComment | None = None  # the line comment, if it is one
    reply_to: ReviewComment | None = None


class Findings(Value):
    """What is wrong with a pull request. Comments and reviews are new ones, from people with write access."""

    head: str
    base: str
    orders: tuple[Comment, ...] = ()
    reviews: tuple[tuple[Review, tuple[LineComment, ...]], ...] = ()
    still_requested: bool = False  # changes, by a review that the agent has had
    failed: tuple[FailedRun, ...] = ()
    conflicts: tuple[str, ...] = ()
    review_orders: tuple[ReviewInstruction, ...] = ()

    @property
    def has_orders(self) -> bool:
        return bool(self.orders or self.review_orders)


def instruction_in(text: str) -> str | None:
    """A comment that starts with `/shiftboss` is meant for the agent."""
    return (found[1].strip() or "Go on.") if (found := _ORDER.match(text)) else None


def key_of(said: Comment | Review | ReviewComment) -> str:
    """Names it among what the agent has had. GitHub numbers each of the three kinds apart."""
    if isinstance(said, ReviewComment):
        return f"line-comment/{said.id}"
    return f"review/{said.id}" if isinstance(said, Review) else f"comment/{said.id}"


def decide(task: Task, found: Findings, most_rounds: int) -> Repair | NeedsPerson:
    repairs, is_broken = task.repairs, bool(found.failed or found.conflicts)
    is_unchanged = repairs.commit == found.head and not (found.has_orders or found.reviews)
    if is_unchanged and (is_broken or found.still_requested):
        return NeedsPerson(reason=f"The agent changed nothing, and {_summary(found)}.")
    if not (found.has_orders or found.reviews or is_broken):
        return NeedsPerson(reason=None)
    if not found.has_orders and (rounds := repairs.rounds - repairs.rounds_forgiven) >= most_rounds:
        return NeedsPerson(
            reason=f"After {rounds} round{'s' * (rounds != 1)} of repair, {_summary(found)}."
        )
    handled = [key_of(order) for order in found.orders]
    handled += [order.key for order in found.review_orders]
    handled += [key_of(review) for review, _ in found.reviews]
    return Repair(
        message=clip(storable("\n\n".join(_complaints(found))), _LONGEST_MESSAGE),
        handled=tuple(handled),
        commit=found.head,
        by_person=found.has_orders,
    )


def _summary(found: Findings) -> str:
    requested = found.reviews or found.still_requested
    parts = {
        "changes are requested": requested,
        "CI fails": found.failed,
        "there is a conflict": found.conflicts,
    }
    return " and ".join(words for words, holds in parts.items() if holds)


def _complaints(found: Findings) -> list[str]:
    parts = [
        f"{order.author} writes on the pull request:\n{instruction_in(order.text)}"
        for order in found.orders
    ]
    parts += map(_review_order, found.review_orders)
    for review, lines in found.reviews:
        remarks = map(_remark, lines)
        parts.append(
            "\n".join(filter(None, [f"{review.author} requests changes:", review.text, *remarks]))
        )
    for run in found.failed:
        parts.append(
            f"CI failed on {found.head[:12]}: {run.name} {run.url}\n{plain(run.output)[-_LONGEST_OUTPUT:]}"
        )
    if found.conflicts:
        parts.append(
            f"The branch conflicts with `{found.base}` in {name_some(found.conflicts)}. "
            f"Merge `origin/{found.base}` into it, resolve the conflicts and commit."
        )
    return parts


def _review_order(order: ReviewInstruction) -> str:
    where = f"on {_place(order.on)}" if order.on else "in a review"
    lines = [f"{order.author} writes {where}:", order.text, *map(_remark, order.lines)]
    if order.reply_to:
        lines += [f"In reply to {order.reply_to.author}:", order.reply_to.text]
    return "\n".join(lines)


def _remark(comment: LineComment) -> str:
    return f"{_place(comment)}: {comment.text}"


def _place(comment: LineComment) -> str:
    if not comment.line:
        return comment.path
    place = f"{comment.path}:{comment.line}"
    return f"{place} (before the change)" if comment.is_on_old_file else place
