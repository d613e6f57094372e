import contextlib
import itertools
import os
import re

import pytest

from tests.support.agent import Agent
from tests.support.cluster import Engine
from tests.support.gitea import running_gitea
from tests.support.postgres import running_postgres
from tests.support.provider import Provider
from tests.support.repos import Repo
from tests.support.stack import Stack
from tests.support.vendors import VENDORS
from tests.support.waiting import Gate

SHARED_CONFIG = """
[orchestrator]
max_running = 8

[providers.main]
base_url = "{provider}"
api_key = "${{PROVIDER_KEY}}"
[models.default]
provider = "main"
name = "vendor/big"
[models.small]
provider = "main"
name = "vendor/small"
input_usd_per_mtok = 1000
cached_usd_per_mtok = 100
output_usd_per_mtok = 10_000
[models.known]
provider = "main"
name = "gpt-4o"

[providers.responses]
api = "responses"
base_url = "{provider}"
api_key = "${{PROVIDER_KEY}}"
[providers.anthropic]
api = "anthropic"
base_url = "{provider}"
api_key = "${{PROVIDER_KEY}}"
drop = ["seed"]
[models]
chat = {{ provider = "main", name = "real-chat" }}
responses = {{ provider = "responses", name = "real-responses" }}
anthropic = {{ provider = "anthropic", name = "real-anthropic" }}
tiny = {{ provider = "main", name = "tiny", context_tokens = 8000 }}
claude = {{ provider = "anthropic", name = "claude-sonnet-5-5", context_tokens = 12000 }}
gpt = {{ provider = "responses", name = "gpt-6.1-sol", context_tokens = 12000 }}
openrouter = {{ provider = "main", name = "anthropic/claude-sonnet-5.5", context_tokens = 12000 }}
gemini = {{ provider = "main", name = "gemini-3.5-flash", context_tokens = 12000 }}
deepseek = {{ provider = "main", name = "deepseek-chat", context_tokens = 12000 }}
deployed = {{ provider = "anthropic", name = "deployment-7" }}

[agents.forgetful]
harness = "builtin"
model = "tiny"
tools = ["run"]
max_turns = 45
{on_each_vendor}
[agents.impatient]
harness = "shell"
stall_seconds = 10  # its start counts as silence, and takes seconds on a busy machine

[tools.echo]
kind = "command"
command = ["cat"]

[agents.recorder]
harness = "command"
command = ["./recorder", "{{prompt}}", "{{prompt_file}}"]
env = {{ FLAVOUR = "mint" }}
[agents.deaf]
harness = "command"
command = ["touch", "done.txt"]
[agents.missing]
harness = "command"
command = ["no-such-program"]
"""
VENDOR_AGENTS = """
[agents.worker-on-{vendor}]
harness = "builtin"
model = "{vendor}"
tools = ["run"]
[agents.bot-on-{vendor}]
harness = "builtin"
model = "{vendor}"
tools = ["echo"]
"""
RECORDER = (
    '#!/bin/sh\nprintf %s "$1" > argument; cp "$2" file; cat > stdin; echo "$FLAVOUR" > flavour\n'
)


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
    """Shared by the tests that need no config of their own.

    Its user's git settings are as awkward as can be.
    """
    folder = tmp_path_factory.mktemp("shared") / "a stack: é"
    variables = {
        "AWS_SECRET_ACCESS_KEY": "aws-secret",
        "PROVIDER_KEY": "provider-secret",
        "GIT_DIR": "/nowhere",
    }
    on_each_vendor = "".join(VENDOR_AGENTS.format(vendor=vendor) for vendor in VENDORS)
    config = SHARED_CONFIG.format(provider=shared_provider.url, on_each_vendor=on_each_vendor)
    with contextlib.closing(Stack(folder, config, **variables)) as stack:
        (folder / "recorder").write_text(RECORDER)
        (folder / "recorder").chmod(0o755)
        _make_git_awkward(stack.home)
        yield stack.up()
        assert "Traceback" not in stack.output


def _make_git_awkward(home):
    (home / "hooks").mkdir()
    for name in (
        "pre-commit",
        "pre-push",
        "pre-receive",
        "reference-transaction",
        "post-merge",
        "pre-merge-commit",
    ):
        (home / "hooks" / name).write_text(
            '#!/bin/sh\ncase "$PWD" in */mine) exit 0;; esac\nexit 1\n'
        )
        (home / "hooks" / name).chmod(0o755)
    (home / ".gitconfig").write_text(
        f'[core]\nhooksPath = "{home}/hooks"\n[commit]\ngpgSign = true\n[push]\ngpgSign = true\n'
        "[gpg]\nprogram = false\n[merge]\nverifySignatures = true\nff = false\n[safe]\n"
        "bareRepository = explicit\n"
        "[diff]\nexternal = false\n[color]\nui = always\n"
    )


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
