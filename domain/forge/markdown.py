"""Quotes untrusted text in Markdown.

On a forge, such text must mention nobody, close no issue and load no image.
"""

import re

from domain.text import clip, plain, redact, shorten

# A span with a `|` is left out, because a table could cut it open.
_CODE_SPAN = re.compile(r"(`[^`\n|]+`)")
_MARKUP = re.compile(r"([\\`*_\[\]<>&~|!$])")
# What starts a mention, a reference to an issue or a link.
_AUTOLINK = re.compile(r"([@#]|:(?=//)|\bGH(?=-))")


def prose(text: str, limit: int) -> str:
    """Returns the text with all but its code spans escaped, in at most `limit` characters."""
    kept: list[str] = []
    room = limit
    # Splitting on a group gives plain text and code spans by turns.
    for index, part in enumerate(_CODE_SPAN.split(_sanitize(text).strip())):
        is_code = index % 2 == 1
        if not is_code:
            part = _escape(part)
        if len(part) > room:
            # A code span is never cut open, and no escape is cut in half.
            start = "" if is_code else part[: room - len(part) - 1].rstrip("\\")
            return "".join([*kept, start, "…"])
        kept.append(part)
        room -= len(part)
    return "".join(kept)


def code(text: str) -> str:
    """Returns the text as a code span on one line, or "" if the text is blank."""
    line = shorten(_sanitize(" ".join(text.split())), 500)
    if not line:
        return ""
    fence = _fence(line, min_length=1)
    return f"{fence} {line} {fence}"


def block(text: str, limit: int) -> str:
    """Returns the text, clipped to `limit` characters, as a fenced code block."""
    text = clip(_sanitize(text).strip(), limit)
    fence = _fence(text, min_length=3)
    return f"{fence}text\n{text}\n{fence}"


def _escape(text: str) -> str:
    """Escapes markup, and breaks up whatever the forge would turn into a link."""
    text = _MARKUP.sub(r"\\\1", text)
    return _AUTOLINK.sub("\\1\N{ZERO WIDTH SPACE}", text)


def _sanitize(text: str) -> str:
    """Removes credentials and control characters, and whatever could pass for our own markers."""
    text = plain(redact(text))
    # A fence must be longer than any run of backticks, so long runs are cut.
    text = re.sub(r"`{11,}", "`" * 10, text)
    return text.replace("<!-- ", "<!--\N{NO-BREAK SPACE}")


def _fence(text: str, min_length: int) -> str:
    """Returns a run of backticks that is longer than any in the text."""
    longest_run = max(map(len, re.findall(r"`+", text)), default=0)
    return "`" * max(min_length, longest_run + 1)
