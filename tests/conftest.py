import contextlib
import itertools
import os
import re

import pytest

from tests.support.agent import Agent
from tests.support.cluster import Engine
from tests.support.git_server import running_git_server
from tests.support.gitea import running_gitea
from tests.support.github import running_github
from tests.support.in_process import InProcess
from tests.support.postgres import running_postgres
from tests.support.provider import Provider
from tests.support.repos import ANSWER, CHECK, Repo
from tests.support.shared_server import shared_server
from tests.support.stack import Stack
from tests.support.waiting import Gate


@pytest.fixture(autouse=True)
def _no_keys_of_the_developers(monkeypatch):
    for name in list(os.environ):
        if name.startswith(
            ("ANTHROPIC_", "OPENAI_", "OPENROUTER_", "SHIFTBOSS_API", "SHIFTBOSS_MODEL")
        ):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def shared_provider():
    with contextlib.closing(Provider()) as provider:
        yield provider


@pytest.fixture
def provider(shared_provider):
    shared_provider.reset()
    return shared_provider


@pytest.fixture(scope="session")
def stack(tmp_path_factory, shared_provider):
    with shared_server(Stack, tmp_path_factory.mktemp("shared"), shared_provider) as stack:
        yield stack


@pytest.fixture(scope="session")
def engine(tmp_path_factory):
    with contextlib.closing(Engine(tmp_path_factory.mktemp("engine") / "files").start()) as engine:
        yield engine


@pytest.fixture
def new_stack(tmp_path, request):
    """Makes stacks that are not started yet.

    Those with a config share an engine, unless they ask for their own.
    """

    def new_stack(config=None, own_engine=False, **options):
        is_shared = (
            config is not None
            and not re.search(r"^\[?engine\b", config, re.MULTILINE)
            and not own_engine
        )
        engine = request.getfixturevalue("engine") if is_shared else None
        stack = Stack(tmp_path / f"stack{next(numbers)}", config, engine=engine, **options)
        return stacks.enter_context(contextlib.closing(stack))

    numbers = itertools.count()
    with contextlib.ExitStack() as stacks:
        yield new_stack


@pytest.fixture
def new_in_process(tmp_path):
    """Makes servers that are not started yet, and will run in this process."""

    def new_in_process(config="", **options):
        server = InProcess(tmp_path / f"server{next(numbers)}", config, **options)
        return servers.enter_context(contextlib.closing(server))

    numbers = itertools.count()
    with contextlib.ExitStack() as servers:
        yield new_in_process


@pytest.fixture
def repo(tmp_path):
    return Repo.make(tmp_path / "origin")


@pytest.fixture
def gate(tmp_path):
    gate = Gate(tmp_path / "gate")
    yield gate
    gate.open()


@pytest.fixture
def new_agent(repo, tmp_path):
    numbers = itertools.count()
    with contextlib.ExitStack() as agents:
        yield lambda stack, **options: agents.enter_context(
            contextlib.closing(Agent(stack, repo, tmp_path / f"agent{next(numbers)}", **options))
        )


@pytest.fixture
def agent(stack, new_agent):
    return new_agent(stack)


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(scope="session")
def gitea():
    with running_gitea() as forge:
        yield forge


@pytest.fixture(scope="session")
def github():
    with running_github() as forge:
        yield forge


# Gitea is slow, because it starts a large program for each hook of each push.
@pytest.fixture(params=[pytest.param("gitea", marks=pytest.mark.slow), "github"])
def forge(request):
    forge = request.getfixturevalue(request.param)
    yield forge
    forge.intercept = None
    assert forge.violations == []


@pytest.fixture
def project(forge):
    return forge.new_project(ANSWER | {".shiftboss.toml": f'checks = ["{CHECK}"]\n'})


@pytest.fixture
def git_server():
    with running_git_server() as serve:
        yield serve
