"""One small task on each real provider whose key is in the environment. Each costs a few cents."""

import json
import os

import pytest

from domain.llm.known_providers import KNOWN_PROVIDERS, key_variable
from tests.support.repos import Repo

_NETWORK = ("HTTPS_PROXY", "https_proxy", "NO_PROXY", "no_proxy", "SSL_CERT_FILE", "SSL_CERT_DIR")
# Read now, since each test runs with the developer's keys taken out of its environment.
VARIABLES = {
    provider: {
        name: os.environ[name]
        for name in (
            key_variable(provider),
            f"{provider.upper()}_BASE_URL",
            "SHIFTBOSS_MODEL",
            *_NETWORK,
        )
        if name in os.environ
    }
    for provider in KNOWN_PROVIDERS
    if os.environ.get(key_variable(provider))
}
if not VARIABLES:
    pytest.fail(
        f"`make live` needs one of: {', '.join(map(key_variable, KNOWN_PROVIDERS))}.", pytrace=False
    )

PROMPT = (
    "First add a line `- Run the tests.` to AGENTS.md. "
    "Then make the failing test pass, without changing it."
)


@pytest.mark.parametrize("name", VARIABLES)
def test_coder_mends_a_failing_test(new_stack, tmp_path, name):
    repo = Repo.make(tmp_path / "project")
    repo.commit({"AGENTS.md": "- Keep changes small.\n"})
    stack = new_stack(**VARIABLES[name], SHIFTBOSS_SANDBOX="auto")
    arguments = ("run", "--json", "--budget", "0.5", "--check", "python -m unittest", PROMPT)
    task = json.loads(stack.cli(*arguments, cwd=repo.path).stdout)
    print(f"\n{name}: {task['usage']}")
    assert task["receipt"]["verdict"] == "verified"
    assert {"AGENTS.md", "answer.py"} <= set(task["receipt"]["files"])
