"""The README's main job on a project from PyPI, with each agent over each strict provider."""

import json
import shutil

import pytest

from tests.agents.install import node, programs, project_source
from tests.support.offline import is_offline
from tests.support.repos import Repo
from tests.support.tools import with_sandbox
from tests.support.vendors import VENDORS

RIGHT, WRONG = "compress(repeat(1), zip(iterable))", "compress(repeat(2), zip(iterable))"
CHECK = "python -m unittest tests.test_more.IlenTests"
# Each agent's own prompt comes out of its context.
CONTEXT = {"coder": 30_000, "codex": 30_000, "claude-code": 80_000}
MODELS = {
    "claude": ("anthropic", "claude-sonnet-5-5"),
    "gpt": ("responses", "gpt-6.1-sol"),
    "openrouter": ("chat", "anthropic/claude-sonnet-5.5"),
}
CONFIG = """
[providers.main]
api = "{api}"
base_url = "{url}"
[models.default]
provider = "main"
name = "{name}"
context_tokens = {context}
"""
SUMMARY_REQUESTS = ("CONTEXT CHECKPOINT COMPACTION", "detailed summary of the")


class Engineer:
    """A model that reads the source, and then mends the bug.

    It reads until its first reading has left the conversation.
    """

    def __init__(self):
        self.opening = [CHECK, "echo '- ilen() must count each item once.' >> AGENTS.md"]
        self.closing = [f"sed -i 's/{WRONG}/{RIGHT}/' more_itertools/more.py", CHECK]
        self.readings = 0

    def __call__(self, call):
        last = json.dumps((call.body.get("messages") or call.body["input"])[-2:])
        if any(words in last for words in SUMMARY_REQUESTS):
            return call.say("<summary>ilen() counts double. I have read its module.</summary>")
        if self.opening:
            return call.run(self.opening.pop(0))
        if self.readings < 2 or "middle-of-reading-0." in call.text:
            assert self.readings < 40, "the conversation is never trimmed"
            start = self.readings % 8 * 16_000
            mark = f"printf 'middle-of-%s-{self.readings}.' reading"
            self.readings += 1
            return call.run(
                f"tail -c +{start} more_itertools/more.py | (head -c 1000; {mark}; head -c 15000)"
            )
        return (
            call.run(self.closing.pop(0))
            if self.closing
            else call.say("ilen() counts each item once again.")
        )


@pytest.fixture
def project(tmp_path):
    repo = Repo.make(tmp_path / "project", files=None)
    shutil.copytree(project_source(), repo.path, dirs_exist_ok=True)
    repo.git("add", ".")
    source = (repo.path / "more_itertools/more.py").read_text()
    repo.commit(
        {
            "more_itertools/more.py": source.replace(RIGHT, WRONG),
            "AGENTS.md": "- Keep lines short.\n",
        }
    )
    return repo


@pytest.mark.parametrize("vendor", MODELS)
@pytest.mark.parametrize("agent", CONTEXT)
def test_a_planted_bug_is_mended_in_a_long_conversation_under_a_budget(
    new_stack, provider, project, agent, vendor
):
    assert is_offline(), "run this with `make agents`"
    api, name = MODELS[vendor]
    provider.vendor, provider.script = VENDORS[vendor](CONTEXT[agent]), Engineer()
    config = CONFIG.format(api=api, url=provider.url, name=name, context=CONTEXT[agent])
    stack = new_stack(config, **with_sandbox(programs(), node())).up()

    arguments = (
        "run",
        "--json",
        "--budget",
        "2",
        "--agent",
        agent,
        "--check",
        CHECK,
        "ilen() counts double.",
    )
    task = json.loads(stack.cli(*arguments, cwd=project.path).stdout)

    assert (task["receipt"]["verdict"], task["attempt"]) == ("verified", 1)
    # Claude Code's own compaction keeps a thinking block.
    # Its request passes through, and it mends that itself.
    is_its_own = (agent, vendor) == ("claude-code", "claude")
    assert ["different conversation" in words for words in provider.refusals] == [
        True
    ] * is_its_own, provider.refusals
    assert task["receipt"]["files"] == ["AGENTS.md", "more_itertools/more.py"]
    assert provider.script.readings > 2
    assert "middle-of-reading-0." not in provider.requests[-1].text
    assert list(provider.vendor.issued)[-2] in provider.requests[-1].returned
    assert (task["usage"]["cost_usd"] < 2, task["usage"]["cached_share"] > 0.5) == (True, True), (
        task["usage"]
    )
