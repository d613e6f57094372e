import contextlib
import socket

import pytest

from tests.sandbox.world import OUTSIDE, site
from tests.support.hogs import SMALL
from tests.support.offline import is_offline
from tests.support.provider import config_for
from tests.support.repos import Repo
from tests.support.sshd import Sshd
from tests.support.stack import Stack
from tests.support.tools import from_conda_forge, with_sandbox
from tests.support.waiting import eventually

POSTGRES = from_conda_forge("postgresql", "18")
SECRET = "npm_setup-secret"
REPOS = {
    "open": f'setup_env = {{ TOKEN = "{SECRET}" }}',
    "host": 'network = "host"',
    "none": 'network = "none"',
    "listed": 'network = ["pypi", "*.example.com"]',
    "small": SMALL,
    "cached": 'cache = ["tools"]',
}


@pytest.fixture(scope="session", autouse=True)
def _in_its_own_world():
    assert is_offline(), "Run this tier with `make sandbox`."
    assert socket.gethostbyname("other.test") == OUTSIDE


@pytest.fixture(scope="session")
def outside():
    with site(OUTSIDE) as server:
        yield server


def repos_in(folder):
    return "".join(
        f'[repos.{name}]\nurl = "{Repo.make(folder / name)}"\n{settings}\n'
        for name, settings in REPOS.items()
    )


@pytest.fixture(scope="session")
def boxed(tmp_path_factory, shared_provider):
    """A server with its own engine and no key, and with a repo for each setting."""
    folder = tmp_path_factory.mktemp("boxed")
    config = "[orchestrator]\nmax_retries = 0\n" + config_for(shared_provider) + repos_in(folder)
    with contextlib.closing(Stack(folder / "stack", config, **with_sandbox(POSTGRES))) as stack:
        yield stack.up()
        assert "Traceback" not in stack.output


@pytest.fixture(scope="session")
def distant(tmp_path_factory):
    """The same, but its tasks run on an SSH host, or else on a fleet member."""
    folder = tmp_path_factory.mktemp("distant")
    variables = with_sandbox(POSTGRES)
    with contextlib.ExitStack() as running:
        sshd = running.enter_context(contextlib.closing(Sshd(folder / "sshd")))
        sshd.start(PATH=variables["PATH"])
        config = f"[orchestrator]\nmax_retries = 0\nmax_running = 0\n{sshd.config()}"
        stack = Stack(folder / "stack", config + repos_in(folder), **variables)
        member = Stack(folder / "member", "", **variables)
        for installation in (stack, member):
            running.callback(installation.close)
        member.spawn("join", stack.up().url, "--agent", "shell", "--slots", "2")
        eventually(lambda: "Joined" in member.output)
        yield stack
        assert "Traceback" not in stack.output + member.output


@pytest.fixture(params=["worker", "ssh host", "member"])
def anywhere(request):
    """A server, and a function that runs a task of that server on each kind of host."""
    stack = request.getfixturevalue("boxed" if request.param == "worker" else "distant")
    mode = "http_pull" if request.param == "member" else "ssh_cli"
    return stack, lambda *arguments, **fields: stack.run(*arguments, mode=mode, **fields)
