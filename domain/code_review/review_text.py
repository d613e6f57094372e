"""A code review as it is posted on a pull request."""

from collections.abc import Sequence

from domain.code_review.findings import Finding, Verdict
from domain.forge.markdown import block, code, prose
from domain.forge.model import LineComment

_LONGEST_BODY, _LONGEST_SUMMARY, _MOST_UNREAD = 65_000, 8000, 30
_MARKER_START = "<!-- shiftboss review "


def marker(run_id: str) -> str:
    return f"{_MARKER_START}{run_id} -->"


def is_ours(review_body: str) -> bool:
    """Says whether Shiftboss wrote a review. Its author does not tell: a person may own the token."""
    return review_body.startswith(_MARKER_START)


def line_comments(findings: Sequence[Finding]) -> list[LineComment]:
    return [
        LineComment(path=one.file, line=one.line, text=_said(one))
        for one in findings
        if one.in_diff
    ]


def body(run_id: str, verdict: Verdict, new: Sequence[Finding]) -> str:
    """A forge takes line comments only inside the diff, so the other findings stand here."""
    repeated = len(verdict.findings) - len(new)
    counts = f"{len(new) or 'No'} {'new ' * bool(repeated)}finding{'s' * (len(new) != 1)}."
    counts += f" {repeated} from an earlier review still hold{'s' * (repeated == 1)}." * bool(
        repeated
    )
    parts = [f"{marker(run_id)}\n**Shiftboss reviewed {verdict.commit[:12]}.** {counts}"]
    parts.append(prose(verdict.review, _LONGEST_SUMMARY))
    if unread := [f"- {code(path)}: {why}" for path, why in verdict.not_read.items()]:
        rest = [f"- and {len(unread) - _MOST_UNREAD} more"] * (len(unread) > _MOST_UNREAD)
        parts.append("\n".join(["Not read:", *unread[:_MOST_UNREAD], *rest]))
    outside = [one for one in new if not one.in_diff]
    for shown, one in enumerate(outside):
        part = f"{code(f'{one.file}:{one.line}')}\n\n{block(one.quote, 1000)}\n\n{_said(one)}"
        if sum(len(text) + 2 for text in parts) + len(part) > _LONGEST_BODY:
            parts.append(f"{len(outside) - shown} more: `shiftboss pipeline show {run_id}`")
            break
        parts.insert(2 + shown, part)
    return "\n\n".join(parts)


def _said(finding: Finding) -> str:
    return f"**{finding.severity.capitalize()}:** {prose(finding.message, 5000)}"
