"""Which part of a CI job's log the agent is given."""

import pytest

from adapters.forges.job_log import failure_in

AT = "2026-01-02T03:04:05.6789012Z "


async def streamed(lines):
    for line in lines:
        yield line


@pytest.mark.parametrize(
    ("log", "wanted"),
    [
        (
            "@one|@##[error]A|@two|@##[error]B|@upload|@Post job cleanup.",
            "one|##[error]A|two|##[error]B",
        ),
        ("@one|@##[error]A|@##[error]B", "one|##[error]A|##[error]B"),
        ("@##[error]Expected:|42|@upload", "##[error]Expected:|42"),
        ("@##[error]A|@echo '##[error]'|@upload", "##[error]A"),
        ("\ufeff@one|@|@Post job cleanup.|@git version|@Post job cleanup.", "one|"),
        ("@one|@Post job cleanup.|@##[error]A|@end", "one|Post job cleanup.|##[error]A"),
        ("one|two", "one|two"),
    ],
    ids=[
        "last",
        "at the end",
        "two lines",
        "only quoted",
        "no error",
        "in the clean-up",
        "no marks",
    ],
)
async def test_the_log_is_given_up_to_its_last_error(log, wanted):
    lines = log.replace("@", AT).split("|")
    assert (await failure_in(streamed(lines))).split("\n") == wanted.split("|")


async def test_a_huge_log_is_cut_to_the_lines_before_its_error():
    lines = [*["early"] * 10_000, "x" * 100_000, "##[error]A", *["late"] * 10_000]
    failure = await failure_in(streamed(AT + line for line in lines))
    assert failure.endswith("x…\n##[error]A")
    assert len(failure) < 10_000
