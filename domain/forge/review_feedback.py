"""Picks out the reviews and line comments that are meant for the agent and are new to it."""

from collections.abc import Collection, Sequence

from domain.code_review import review_text
from domain.forge.model import ReviewComment, SubmittedReview
from domain.forge.repair import ReviewInstruction, handled_key, instruction_in


def new_requests(
    reviews: Sequence[SubmittedReview], pull_author: str | None, handled: Collection[str]
) -> list[SubmittedReview]:
    """Returns the new reviews that ask for changes, less those that are instructions."""
    return [
        review
        for review in reviews
        if handled_key(review) not in handled
        and (review.requests_changes or _is_authors_request(review, pull_author))
        and not instruction_in(review.text)
    ]


def new_instructions(
    reviews: Sequence[SubmittedReview], handled: Collection[str]
) -> list[ReviewInstruction]:
    """Returns the new reviews and line comments that start with `/shiftboss`."""
    comments_by_id = {comment.id: comment for review in reviews for comment in review.comments}
    instructions = []
    for review in reviews:
        review_is_new = handled_key(review) not in handled and not review.is_dismissed
        if review_is_new and (text := instruction_in(review.text)):
            instruction = ReviewInstruction(
                key=handled_key(review), author=review.author, text=text, lines=remarks_in(review)
            )
            instructions.append(instruction)
        for comment in review.comments:
            # A reply is no part of the review that it is filed under, and can come at any time.
            is_new = (review_is_new or comment.reply_to) and handled_key(comment) not in handled
            if is_new and (text := instruction_in(comment.text)):
                instruction = ReviewInstruction(
                    key=handled_key(comment),
                    author=comment.author,
                    text=text,
                    on=comment,
                    reply_to=comments_by_id.get(comment.reply_to or 0),
                )
                instructions.append(instruction)
    return instructions


def remarks_in(review: SubmittedReview) -> tuple[ReviewComment, ...]:
    """Returns the reviewer's own line comments, less those that are instructions."""
    return tuple(comment for comment in review.own_comments if not instruction_in(comment.text))


def _is_authors_request(review: SubmittedReview, pull_author: str | None) -> bool:
    """Says whether the pull request's own author asks for changes in this review.

    A forge lets the author only comment. Shiftboss posts its own reviews as that same user, and
    those do not count. Nor does a reply in a thread.
    """
    if review.author != pull_author or not review.is_comment or review_text.is_ours(review.text):
        return False
    return bool(review.text.strip()) or any(not comment.reply_to for comment in remarks_in(review))
