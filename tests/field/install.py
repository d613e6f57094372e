"""What the field tests need from the network."""

from tests.support import contest
from tests.support.stack import engine_binary
from tests.support.tools import from_pypi, source_from_pypi


def mini_swe_agent():
    return from_pypi("mini-swe-agent", "2.4.6") / "mini"


def project_source():
    return source_from_pypi("more_itertools", "11.2.1")


if __name__ == "__main__":
    engine_binary(), mini_swe_agent(), project_source(), contest.project_source()
