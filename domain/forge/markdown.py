"""Other people's text in a forge's Markdown, where it must mention nobody, close nothing and load no image."""

import itertools
import re

from domain.text import clip, plain, redact, shorten


def prose(text: str, limit: int) -> str:
    """Its code spans stay, unless a table could cut them open. All else is escaped. `limit` holds for the result."""
    parts = re.split(r"(`[^`\n|]+`)", _harmless(text).strip())
    parts[::2] = [re.sub(r"([\\`*_\[\]<>&~|!$])", r"\\\1", part) for part in parts[::2]]
    parts[::2] = [
        re.sub(r"([@#]|:(?=//)|\bGH(?=-))", "\\1\N{ZERO WIDTH SPACE}", part) for part in parts[::2]
    ]
    for number, used in enumerate(itertools.accumulate(map(len, parts))):
        if used > limit:  # a code span is never cut open
            last = parts[number][: limit - used - 1].rstrip("\\") if number % 2 == 0 else ""
            return "".join([*parts[:number], last, "…"])
    return "".join(parts)


def code(text: str) -> str:
    line = shorten(_harmless(" ".join(text.split())), 500)
    return f"{_fence(line, 1)} {line} {_fence(line, 1)}" if line else ""


def block(text: str, limit: int) -> str:
    text = clip(_harmless(text).strip(), limit)
    return f"{_fence(text, 3)}text\n{text}\n{_fence(text, 3)}"


def _harmless(text: str) -> str:
    return re.sub(r"`{11,}", "`" * 10, plain(redact(text))).replace(
        "<!-- ", "<!--\N{NO-BREAK SPACE}"
    )


def _fence(text: str, least: int) -> str:
    return "`" * max([least, *(len(run) + 1 for run in re.findall(r"`+", text))])
