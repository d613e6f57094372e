"""What an agent is told when it resumes its own conversation."""

from domain.agents.briefing import Briefing


def test_a_resumed_agent_gets_an_attempts_notices_once():
    briefing = Briefing(prompt="Do it", fresh=("Again.",), notices=("The base has moved.",))
    assert briefing.but(begins_attempt=True).sequel == "Again.\n\nNote: The base has moved."
    assert briefing.sequel == "Again."
