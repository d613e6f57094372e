"""An attempt's token. Only its hash is stored; its prefix lets us find it in a commit."""

import hashlib
import secrets


def prefix(alias: str) -> str:
    return f"sbt_{alias}_"


def mint(alias: str) -> str:
    return prefix(alias) + secrets.token_hex(20)


def digest(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()
