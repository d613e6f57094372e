"""The right agent wins in each of the 24 orders in which four can finish."""

import itertools

import pytest

from tests.support.contest import AGENTS, ENTRANTS, broken_project, race_in_order


@pytest.mark.timeout(1200)
def test_the_right_agent_wins_in_every_order(new_stack, tmp_path):
    stack, repo = new_stack(AGENTS).up(), broken_project(tmp_path / "project")
    for order in itertools.permutations(ENTRANTS):
        race, entries = race_in_order(stack, repo, tmp_path / "-".join(order), order)
        assert (race["state"], race["winner"]) == ("completed", entries["right"]), order
