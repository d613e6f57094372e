"""Text and amounts as a person reads them, and the errors about what a person wrote."""

import pytest

from domain.errors import BadInput
from domain.parsing import parse
from domain.plans.request import NewPlan
from domain.task.recipe import read_recipe
from domain.text import dollars, format_spending, plain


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


def test_half_of_an_emoji_is_replaced_and_a_file_names_raw_byte_is_spelled_out():
    assert plain("cut \ud83d caf\udce9") == "cut ? caf\\xe9"


@pytest.mark.parametrize(
    "value", [b"[" * 100_000 + b"]" * 100_000, b"1" * 5000], ids=["deep", "long number"]
)
def test_a_repos_file_that_the_toml_parser_cannot_hold_is_bad_input(value):
    with pytest.raises(BadInput, match="The file"):
        read_recipe(b"checks = " + value, "The file")


def test_a_misspelt_key_inside_a_list_or_an_optional_table_gets_a_suggestion():
    with pytest.raises(BadInput, match=r"`steps\.0\.promt`\. Did you mean `prompt`"):
        parse(NewPlan, {"goal": "A", "steps": [{"name": "a", "promt": "B"}]}, "The plan")
    with pytest.raises(BadInput, match=r"`services\.db\.comand`\. Did you mean `command`"):
        read_recipe(b"[services.db]\ncomand = 'postgres'", "The file")


def test_a_services_keys_ignore_case_and_its_name_keeps_it():
    recipe = read_recipe(b"[Services.Db]\nCommand = 'postgres'", "The file")
    assert recipe.services["Db"].command == "postgres"
