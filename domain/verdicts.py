"""What each verdict means, in the words that people are shown. Standard library only: every command loads it."""

MEANINGS = {
    "verified": "every check passed on this commit",
    "unchecked": "no check ran, so nothing vouches for it",
    "no_change": "the branch is the same as its base",
    "rejected": "this commit was not delivered",
}
