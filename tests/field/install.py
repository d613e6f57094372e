"""What the field tests need from the network."""

from tests.agents.install import project_source
from tests.support import contest
from tests.support.stack import engine_binary
from tests.support.tools import from_pypi


def mini_swe_agent():
    return from_pypi("mini-swe-agent", "2.4.6") / "mini"


if __name__ == "__main__":
    engine_binary(), mini_swe_agent(), project_source(), contest.project_source()
