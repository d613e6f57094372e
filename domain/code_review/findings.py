"""What reviewers find, and how a finding earns its place: its quote is in the code, and it is said once."""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field

from domain.agents.invocation import Shape, as_object
from domain.errors import BadInput
from domain.parsing import parse
from domain.text import shorten, storable
from domain.values import AnyCase, Filled, Input, Name, Value

Severity = Literal["critical", "high", "medium", "low"]
Said = Annotated[
    Filled, BeforeValidator(lambda text: storable(text) if isinstance(text, str) else text)
]

_NEAR = 40  # lines; a short quote further from its stated line is more likely chance


class Trigger(Input):
    """What `code-review` is given: a pull request, or a repo with a head."""

    pr_url: Filled | None = None
    repo: Filled | None = None
    base: Name | None = None
    head: Name | None = None
    post: bool = False


class Subject(Value):
    """What a review is of."""

    repo: str
    address: str
    base: str | None = None
    head: str | None = None
    forge: str | None = None
    project: str = ""
    number: int = 0
    url: str | None = None  # in one form for every forge, by which earlier reviews are found
    post: bool = False
    automatic: bool = False  # then it is not posted once a later push, or the end of the pull request, has outrun it
    commit: str | None = None  # set once it has been fetched
    is_closed: bool = False  # it has been posted, or need not be
    review_url: str | None = None


class Material(Value):
    """What the reviewers are given."""

    heading: str
    parts: tuple[str, ...]
    ranges: dict[str, list[tuple[int, int]]]
    not_read: dict[str, str]


class Finding(Value):
    file: Said
    line: int
    severity: Annotated[Severity, AnyCase]
    quote: Said
    message: Annotated[Said, AfterValidator(lambda text: shorten(text, 2000))]
    in_diff: bool = False
    neighbours: tuple[
        str, ...
    ] = ()  # hashes of the lines before and after, which tell two equal lines apart

    @property
    def is_serious(self) -> bool:
        return self.severity in ("critical", "high")

    def repeats(self, earlier: "Finding") -> bool:
        """On the same code, wherever that has moved and however it is worded, unless it has now become serious."""
        is_same = (self.file, _squeezed(self.quote.split("\n")[0])) == (
            earlier.file,
            _squeezed(earlier.quote.split("\n")[0]),
        )
        is_there = self.line == earlier.line or any(
            map(str.__eq__, self.neighbours, earlier.neighbours)
        )
        return is_same and is_there and self.is_serious <= earlier.is_serious


class Findings(Value):
    findings: tuple[Finding, ...]


class Confirmation(Value):
    review: Said
    confirmed: tuple[int, ...]


class Verdict(Value):
    """The output of the last step."""

    review: str
    findings: tuple[Finding, ...] = ()
    dropped: int = Field(
        0, description="Findings whose quote was not in the code, or that were not confirmed."
    )
    not_read: dict[str, str] = {}
    commit: str


def check_shape(answer: str, shape: Shape) -> None:
    confirmation_in(answer) if shape == "confirmed" else findings_in(answer)


def findings_in(answer: str) -> tuple[Finding, ...]:
    given = _json_in(answer)
    return parse(
        Findings, {"findings": given.get("findings", given.get("vulnerabilities"))}, "The answer"
    ).findings


def confirmation_in(answer: str) -> Confirmation:
    return parse(Confirmation, _json_in(answer), "The answer")


def located(
    finding: Finding, source: str, ranges: Mapping[str, Sequence[tuple[int, int]]]
) -> Finding | None:
    """On the line where its quote is, with the file's own text. None if the quote is not in the file."""
    lines = [line.removesuffix("\r") for line in source.split("\n")]
    filled = [(number, text) for number, line in enumerate(lines, 1) if (text := _squeezed(line))]
    for quote in (
        finding.quote,
        re.sub(r"(?m)^ *\d*[ \t]?[+]?", "", finding.quote),
    ):  # it may be copied from the diff
        wanted = [text for line in quote.split("\n") if (text := _squeezed(line))]
        runs = (
            filled[at : at + len(wanted)] for at in range(len(filled) - len(wanted) + 1) if wanted
        )
        found = [
            run
            for run in runs
            if all(part in text for part, (_, text) in zip(wanted, run, strict=True))
        ]
        if run := min(found, key=lambda run: abs(run[0][0] - finding.line), default=None):
            first, last = run[0][0], run[-1][0]
            if len("".join(wanted)) < 12 and abs(first - finding.line) > _NEAR:
                return None
            in_diff = any(start <= first <= end for start, end in ranges.get(finding.file, ()))
            at = filled.index(run[0])
            around = (filled[max(at - 1, 0) : at], filled[at + 1 : at + 2])
            neighbours = tuple(
                hashlib.sha256(str([text for _, text in one]).encode()).hexdigest()[:8]
                for one in around
            )
            return finding.but(
                neighbours=neighbours,
                line=first,
                quote=shorten("\n".join(lines[first - 1 : last]), 1000),
                in_diff=in_diff,
            )
    return None


def merged(findings: Iterable[Finding]) -> list[Finding]:
    """One for each line, the most serious first. Where two differ, both their messages stay."""
    by_line: dict[tuple[str, int], Finding] = {}
    for finding in sorted(
        findings, key=lambda one: (get_args(Severity).index(one.severity), one.file, one.line)
    ):
        known = by_line.setdefault((finding.file, finding.line), finding)
        if not _says_the_same(known.message, finding.message):
            by_line[finding.file, finding.line] = known.but(
                message=f"{known.message}\n\n{finding.message}"
            )
    return list(by_line.values())


def _says_the_same(one: str, other: str) -> bool:
    ours, theirs = (set(re.findall(r"\w+", text.lower())) for text in (one, other))
    return len(ours & theirs) * 2 >= min(len(ours), len(theirs))


def _squeezed(line: str) -> str:
    return " ".join(line.split())


def _json_in(answer: str) -> dict[str, Any]:
    """There can be words around it."""
    starts = [found.start() for found in re.finditer(r'\{\s*"', answer)][:20]
    for text in (answer, *(answer[start : answer.rfind("}") + 1] for start in starts)):
        if (found := as_object(text)) is not None:
            return found
    raise BadInput("The answer has no JSON object.")
