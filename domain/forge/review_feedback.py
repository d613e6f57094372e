"""Which of a pull request's reviews and line comments are meant for the agent, and are new to it."""

from collections.abc import Collection, Sequence

from domain.code_review import review_text
from domain.forge.model import ReviewComment, SubmittedReview
from domain.forge.repair import ReviewInstruction, instruction_in, key_of


def new_requests(
    reviews: Sequence[SubmittedReview], pull_author: str | None, handled: Collection[str]
) -> list[SubmittedReview]:
    """Returns the reviews that ask for changes, less those that are given as orders."""
    new = [review for review in reviews if key_of(review) not in handled]
    asking = [one for one in new if one.requests_changes or _is_authors_request(one, pull_author)]
    return [review for review in asking if not instruction_in(review.text)]


def new_orders(
    reviews: Sequence[SubmittedReview], handled: Collection[str]
) -> list[ReviewInstruction]:
    """Returns the reviews and the line comments that start with `/shiftboss`."""
    comments = {comment.id: comment for review in reviews for comment in review.comments}
    orders = []
    for review in reviews:
        is_live = key_of(review) not in handled and not review.is_dismissed
        if is_live and (text := instruction_in(review.text)):
            lines = remarks_in(review)
            orders.append(
                ReviewInstruction(key=key_of(review), author=review.author, text=text, lines=lines)
            )
        for comment in review.comments:
            # A reply is no part of the review that it is filed under, and can come at any time.
            is_new = (is_live or comment.reply_to) and key_of(comment) not in handled
            if is_new and (text := instruction_in(comment.text)):
                order = ReviewInstruction(
                    key=key_of(comment), author=comment.author, text=text, on=comment
                )
                orders.append(order.but(reply_to=comments.get(comment.reply_to or 0)))
    return orders


def remarks_in(review: SubmittedReview) -> tuple[ReviewComment, ...]:
    """Returns the reviewer's own line comments, less those that are given as orders."""
    return tuple(comment for comment in review.own_comments if not instruction_in(comment.text))


def _is_authors_request(review: SubmittedReview, pull_author: str | None) -> bool:
    """Says whether this is how the pull request's author asks for changes: they can only comment.

    Shiftboss posts its own reviews as that same user, and a reply in a thread is only talk.
    """
    if review.author != pull_author or not review.is_comment or review_text.is_ours(review.text):
        return False
    return bool(review.text.strip()) or any(not comment.reply_to for comment in remarks_in(review))
