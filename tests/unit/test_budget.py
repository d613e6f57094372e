"""How a budget's room is shared between calls."""

from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from domain.llm.budget import CallEstimate, Cap, Grant, grant

NOW = datetime(2030, 1, 1, tzinfo=UTC)


def asking(max_output, input_usd=0.01, **more):
    return CallEstimate(
        input_tokens=1,
        max_output=max_output,
        input_usd=input_usd,
        usd_per_output_token=1e-5,
        **more,
    )


def grant_until_full(asks, cap):
    """Returns the output of each call that may start while none ends, and all that they reserve."""
    outputs = []
    for ask in asks:
        if isinstance(granted := grant(ask, [cap], NOW), Grant):
            outputs.append(granted.output)
            cap = cap.but(reserved=cap.reserved + ask.worst("usd", granted.output))
    return outputs, cap.reserved


@pytest.mark.parametrize("scope", ["task", "daily"])
@pytest.mark.parametrize("max_output", [32_000, 64_000, 128_000, 10**6])
@pytest.mark.parametrize(("spent", "input_usd"), [(0, 0.01), (0, 0.4), (1, 0.1), (1.75, 0.01)])
def test_four_calls_run_at_once_whenever_the_budget_can_pay_for_them(
    scope, max_output, spent, input_usd
):
    cap = Cap(scope=scope, unit="usd", size=2, spent=spent)
    outputs, _ = grant_until_full([asking(max_output, input_usd)] * 4, cap)
    assert (len(outputs), min(outputs) >= 4096) == (4, True)


@given(st.floats(0, 2), st.lists(st.tuples(st.integers(1, 300_000), st.floats(0, 1)), max_size=40))
@settings(deadline=None, derandomize=True, database=None)
def test_the_reservations_never_pass_the_budget(spent, asks):
    _, reserved = grant_until_full(
        [asking(*ask) for ask in asks], Cap(scope="task", unit="usd", size=2, spent=spent)
    )
    assert spent + reserved <= 2 + 1e-6


def test_an_answer_that_ends_at_its_share_does_not_end_the_task():
    cap = Cap(scope="task", unit="usd", size=1)
    shared, alone = (
        grant(asking(128_000, 0, leaves_room=leaves), [cap], NOW) for leaves in (True, False)
    )
    assert (shared.output, shared.if_cut_short) == (66_666, None)
    assert (alone.output, "task budget" in alone.if_cut_short.reason) == (100_000, True)
