"""The server's limit on open files. Each running agent takes two."""

import resource

import pytest


@pytest.mark.slow
def test_the_server_raises_a_low_soft_limit(new_stack):
    stack = new_stack()
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1000, hard))
    try:
        stack.up()
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    assert resource.prlimit(stack.process.pid, resource.RLIMIT_NOFILE) == (min(hard, 65_536), hard)
