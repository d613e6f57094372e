"""Decodes the files that people write, and makes text safe to store and show.

Every command loads this module, so it uses only the standard library.
"""

import codecs
import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any

from domain.errors import BadInput

# Shorter values, such as `1` and `false`, are part of too much ordinary text to be masked.
SHORTEST_SECRET = 8

_VARIABLE = re.compile(r"\$(\$?)\{([A-Za-z_]\w*)\}")
_SECRET = re.compile(
    r"(?<!ssh://)(?<=://)[^/\s]+(?=@)|sbt_[0-9a-f]{8}_[0-9a-f]+|sbk_[a-z]+_[0-9a-f]+"
    r"|\bghs_[\w.-]{30,}[\w-]"
)
_TERMINAL_CONTROLS = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# JSON can carry half of a surrogate pair. Those left out here stand for a file name's raw bytes.
_HALF_CHARACTER = re.compile(r"[\ud800-\udc7f\udd00-\udfff]")


def decode(raw: bytes, source: str) -> str:
    """Decodes a file in UTF-8, or in UTF-16 with a BOM, and normalizes its line endings."""
    try:
        return re.sub(r"\r\n?", "\n", raw.decode(_encoding_of(raw)))
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise BadInput(f"{source}: line {line} is not UTF-8. Save it as UTF-8.") from None


def read_toml(raw: bytes, source: str) -> dict[str, Any]:
    """Parses a TOML file, or raises `BadInput` with `source` and the fault."""
    try:
        return tomllib.loads(decode(raw, source))
    except ValueError as error:  # a TOMLDecodeError, or a number with thousands of digits
        raise BadInput(f"{source} is not valid TOML: {error}.") from None
    except RecursionError:
        raise BadInput(f"{source} has lists or tables that are nested too deeply.") from None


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
    """Hides attempts' tokens, named keys, GitHub Apps' tokens, and the credentials in URLs."""
    return _SECRET.sub("***", text)


def hide(text: str, secrets: Sequence[str]) -> str:
    """Replaces each of the given secrets with asterisks."""
    for secret in secrets:
        text = text.replace(secret, "***")
    return text


def variables_in(text: str) -> list[str]:
    """Returns the names of the variables that a text uses as `${NAME}`."""
    return [name for escaped, name in _VARIABLE.findall(text) if not escaped]


def plain(text: str) -> str:
    """Drops terminal control codes, and spells out the bytes of a file name that are not UTF-8."""
    try:
        raw = text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        raw = _HALF_CHARACTER.sub("?", text).encode(errors="surrogateescape")
    return _TERMINAL_CONTROLS.sub("", raw.decode(errors="backslashreplace"))


def one_line(text: str) -> str:
    """Returns the text as `plain` does, with each run of white space as one space."""
    return " ".join(plain(text).split())


def first_line(text: str) -> str:
    """Returns the first line that is not blank."""
    return text.strip().partition("\n")[0]


def decode_leniently(raw: bytes) -> str:
    """Decodes a file that a model will read, replacing any bytes that are invalid."""
    return raw.decode(_encoding_of(raw), "replace")


def _encoding_of(raw: bytes) -> str:
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    return "utf-16" if is_utf16 else "utf-8-sig"


def storable(text: str) -> str:
    """Drops or replaces the characters that JSON can carry and a database cannot."""
    return text.replace("\0", "").encode(errors="replace").decode()


def shorten(text: str, limit: int) -> str:
    """Cuts text to `limit` characters, the last of which is then an ellipsis."""
    return text if len(text) <= limit else text[: limit - 1] + "…"


def claim_text(text: str) -> str:
    """Redacts and shortens an agent's words, so that they can be stored as its claim."""
    return shorten(redact(text), 100_000)


def clip(text: str, limit: int) -> str:
    """Cuts the middle out of a long text, since the start and the end say the most."""
    if len(text) <= limit:
        return text
    start = text[: limit // 2]
    end = text[-(limit - limit // 2) :]
    return f"{start}\n[… {len(text) - limit:,} characters left out …]\n{end}"


def dollars(amount: float | None) -> str:
    """Formats a cost. Parts of a cent show below a dollar, and only zero reads as zero."""
    if amount is None:
        return "unknown"
    if 0 < amount < 0.0001:
        return "<$0.0001"
    if amount < 1:
        return f"${amount:.4f}".removesuffix("0").removesuffix("0")
    return f"${amount:,.2f}"


def format_spending(spent: float, size: float, unit: str) -> str:
    """Formats how much of a budget is spent, such as "$0.50 of $2.00"."""
    if unit == "usd":
        return f"{dollars(spent)} of {dollars(size)}"
    return f"{spent:,.0f} of {size:,.0f} tokens"


def list_some(names: Sequence[str], most: int = 10) -> str:
    """Lists the first few names, and counts the rest."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return plain(", ".join(names[:most])) + rest
