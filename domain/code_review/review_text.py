"""Writes a code review as it is posted on a pull request."""

from collections.abc import Mapping, Sequence

from domain.code_review.findings import Finding, Verdict
from domain.forge.markdown import block, code, prose
from domain.forge.model import LineComment

_LONGEST_BODY = 65_000
_LONGEST_SUMMARY = 8000
_MOST_UNREAD = 30
_MARKER_START = "<!-- shiftboss review "


def marker(run_id: str) -> str:
    """Returns the hidden comment by which the review that a run posted is found again."""
    return f"{_MARKER_START}{run_id} -->"


def is_ours(review_body: str) -> bool:
    """Tells whether Shiftboss wrote a review.

    The review's author does not tell, because a person may own the token.
    """
    return review_body.startswith(_MARKER_START)


def line_comments(findings: Sequence[Finding]) -> list[LineComment]:
    """Returns a line comment for each finding that is inside the diff."""
    return [
        LineComment(path=finding.file, line=finding.line, text=_describe(finding))
        for finding in findings
        if finding.in_diff
    ]


def body(run_id: str, verdict: Verdict, new: Sequence[Finding]) -> str:
    """Returns the main text of a review. `new` are the findings that no earlier review posted.

    A forge takes line comments only inside the diff, so the other findings are listed here.
    """
    counts = _counts(len(new), repeated=len(verdict.findings) - len(new))
    parts = [
        f"{marker(run_id)}\n**Shiftboss reviewed {verdict.commit[:12]}.** {counts}",
        prose(verdict.review, _LONGEST_SUMMARY),
    ]
    if verdict.not_read:
        parts.append(_unread_list(verdict.not_read))
    outside = [finding for finding in new if not finding.in_diff]
    for shown, finding in enumerate(outside):
        place = code(f"{finding.file}:{finding.line}")
        part = f"{place}\n\n{block(finding.quote, 1000)}\n\n{_describe(finding)}"
        if sum(len(text) + 2 for text in parts) + len(part) > _LONGEST_BODY:
            parts.append(f"{len(outside) - shown} more: `shiftboss pipeline show {run_id}`")
            break
        # Findings go after the heading and the summary, and before the unread files.
        parts.insert(2 + shown, part)
    return "\n\n".join(parts)


def _counts(new: int, repeated: int) -> str:
    number = new or "No"
    noun = "finding" if new == 1 else "findings"
    if not repeated:
        return f"{number} {noun}."
    verb = "holds" if repeated == 1 else "hold"
    return f"{number} new {noun}. {repeated} from an earlier review still {verb}."


def _unread_list(reasons: Mapping[str, str]) -> str:
    items = [f"- {code(path)}: {why}" for path, why in reasons.items()]
    lines = ["Not read:", *items[:_MOST_UNREAD]]
    if len(items) > _MOST_UNREAD:
        lines.append(f"- and {len(items) - _MOST_UNREAD} more")
    return "\n".join(lines)


def _describe(finding: Finding) -> str:
    return f"**{finding.severity.capitalize()}:** {prose(finding.message, 5000)}"
