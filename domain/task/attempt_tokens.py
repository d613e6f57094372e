"""An attempt's token. Only its hash is stored; its prefix lets us find it in a commit."""

import hashlib
import secrets


def prefix(alias: str) -> str:
    return f"sbt_{alias}_"


def secret() -> str:
    return secrets.token_hex(20)


def mint(alias: str, own: str | None = None) -> str:
    return prefix(alias) + (own or secret())


def digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def is_an_attempts(token: str) -> bool:
    return token.startswith("sbt_")
