"""`coder` from the command line, and the Invocation workflow behind it."""

import json

import pytest
from temporalio.client import Client

from tests.support.provider import in_turn, results
from tests.support.repos import CHECK, FIX


def test_one_key_in_the_environment_is_enough(new_stack, provider, repo):
    provider.script = in_turn(FIX)
    stack = new_stack(
        ANTHROPIC_API_KEY="sk-mine\n", ANTHROPIC_BASE_URL=provider.url.removesuffix("/v1")
    )
    result = stack.cli("run", "--check", CHECK, "--budget", "1", "Mend it", cwd=repo)
    assert all(
        text in result.stdout for text in (f"$ {FIX}", "All done", "verified", "cost     $0.0002")
    )
    assert (provider.requests[0].path, provider.requests[0].headers["x-api-key"]) == (
        "/v1/messages",
        "sk-mine",
    )


def test_with_no_key_run_names_the_installed_clis_and_their_login(new_stack, repo, tmp_path):
    (tmp_path / "codex").symlink_to("/bin/false")
    stack = new_stack(PATH=f"{tmp_path}:/usr/bin:/bin")
    message = stack.cli("run", "Mend it", cwd=repo, status=2).stderr
    assert all(
        text in message
        for text in ("OPENAI_API_KEY", "--agent codex --login", 'agents.codex.auth = "login"')
    )
    assert not stack.data.exists()


@pytest.mark.parametrize("how", ["terminate", "cancel"])
async def test_ending_its_invocation_in_temporal_costs_one_attempt(
    stack, provider, repo, gate, how
):
    provider.script = in_turn(f"{FIX}; {gate}")
    task = stack.create("Do it", repo, agent="coder")
    gate.wait()
    await getattr(
        (await Client.connect(stack.server["engine"])).get_workflow_handle(
            f"invocation/{task['id']}/1.1"
        ),
        how,
    )()
    task = stack.finish(task)
    assert (task["state"], task["attempt"], task["receipt"]["files"]) == (
        "completed",
        2,
        ["answer.py"],
    )
    assert "interrupted" in json.dumps(results(provider.requests[-1]))
