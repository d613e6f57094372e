"""Text as people save it, and text made safe to show. Standard library only: every command loads it."""

import codecs
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from domain.errors import BadInput

_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_]\w*)\}")
_SECRET = re.compile(r"(?<!ssh://)(?<=://)[^/\s]+(?=@)|sbt_[0-9a-f]{8}_[0-9a-f]+")
_ESCAPES = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def decode(raw: bytes, source: str) -> str:
    """Accepts UTF-8 with or without a BOM, UTF-16 with one, and any line ending."""
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return re.sub(r"\r\n?", "\n", raw.decode("utf-16" if wide else "utf-8-sig"))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise BadInput(f"{source}: line {line} is not UTF-8. Save it as UTF-8.") from None


def read_toml(raw: bytes, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(decode(raw, source))
    except tomllib.TOMLDecodeError as error:
        raise BadInput(f"{source} is not valid TOML: {error}.") from None


def expand(value: Any, environment: Mapping[str, str], source: str) -> Any:
    """Replaces `${NAME}` in every string. `$${NAME}` stands for the text itself."""

    def lookup(match: re.Match[str]) -> str:
        escaped, name = match.groups()
        if escaped:
            return match[0][1:]
        if name not in environment:
            raise BadInput(
                f"{source} uses ${{{name}}}, which is not set. Export {name}, or remove that line."
            )
        return environment[name]

    if isinstance(value, dict):
        return {key: expand(item, environment, source) for key, item in value.items()}
    if isinstance(value, list):
        return [expand(item, environment, source) for item in value]
    return _VARIABLE.sub(lookup, value) if isinstance(value, str) else value


def redact(text: str) -> str:
    """Hides attempts' tokens, and the credentials in URLs."""
    return _SECRET.sub("***", text)


def hide(text: str, secrets: Sequence[str]) -> str:
    for secret in secrets:
        text = text.replace(secret, "***")
    return text


def variables_in(text: str) -> list[str]:
    return [name for escaped, name in _VARIABLE.findall(text) if not escaped]


def plain(text: str) -> str:
    """Drops what a terminal would obey, and spells out the bytes of a file name that are not UTF-8."""
    return _ESCAPES.sub("", text.encode(errors="surrogateescape").decode(errors="backslashreplace"))


def lenient(raw: bytes) -> str:
    """For files that are read to a model, whatever their encoding."""
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return raw.decode("utf-16" if wide else "utf-8-sig", "replace")


def storable(text: str) -> str:
    """Drops what JSON can carry and a database cannot."""
    return text.replace("\0", "").encode(errors="replace").decode()


def shorten(text: str, limit: int) -> str:
    return text if len(text) <= limit else text[: limit - 1] + "…"


def fit_for_a_claim(text: str) -> str:
    return shorten(redact(text), 100_000)


def clip(text: str, limit: int) -> str:
    """Keeps the start and the end, which say the most."""
    if len(text) <= limit:
        return text
    return f"{text[: limit // 2]}\n[… {len(text) - limit:,} characters left out …]\n{text[-(limit - limit // 2) :]}"


def dollars(amount: float | None) -> str:
    """Parts of a cent show below a dollar, and only nothing reads as zero."""
    if amount is None:
        return "unknown"
    if 0 < amount < 0.0001:
        return "<$0.0001"
    return f"${amount:.4f}".removesuffix("0").removesuffix("0") if amount < 1 else f"${amount:,.2f}"


def part_of(spent: float, size: float, unit: str) -> str:
    return (
        f"{dollars(spent)} of {dollars(size)}"
        if unit == "usd"
        else f"{spent:,.0f} of {size:,.0f} tokens"
    )


def name_some(names: Sequence[str], most: int = 10) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return plain(", ".join(names[:most])) + rest
