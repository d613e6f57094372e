"""Amounts, as a person reads them."""

import pytest

from domain.text import dollars, format_spending


@pytest.mark.parametrize(
    ("amount", "shown"),
    [
        (None, "unknown"),
        (0, "$0.00"),
        (0.00004, "<$0.0001"),
        (0.004, "$0.004"),
        (1234.5, "$1,234.50"),
    ],
)
def test_no_cost_is_rounded_to_nothing(amount, shown):
    assert dollars(amount) == shown


def test_a_small_budget_keeps_its_digits():
    assert format_spending(0.096, 0.1, "usd") == "$0.096 of $0.10"
    assert format_spending(0.12, 0.125, "usd") == "$0.12 of $0.125"


def test_a_large_budget_is_written_out():
    assert format_spending(12_345.6, 2e6, "usd") == "$12,345.60 of $2,000,000.00"
    assert format_spending(12_345, 2e6, "tokens") == "12,345 of 2,000,000 tokens"
