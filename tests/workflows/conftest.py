import pytest

from tests.support.temporal import Temporal


@pytest.fixture
def temporal(stack):
    return Temporal(stack)
