"""Makes and recognizes the token with which an attempt calls Shiftboss.

Only a token's hash is stored. Its prefix lets Shiftboss find a token that leaked into a commit.
"""

import hashlib
import secrets


def prefix(alias: str) -> str:
    """Returns the start that all tokens of the task with this alias share."""
    return f"sbt_{alias}_"


def secret() -> str:
    """Returns a new random end for a token."""
    return secrets.token_hex(20)


def mint(alias: str, own: str | None = None) -> str:
    """Returns a token for a task, which ends with the secret `own` or else with a new secret."""
    return prefix(alias) + (own or secret())


def digest(token: str) -> str:
    """Returns the hash under which a token is stored."""
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def is_attempt_token(token: str) -> bool:
    """Tells whether a token has the form of an attempt's token."""
    return token.startswith("sbt_")
