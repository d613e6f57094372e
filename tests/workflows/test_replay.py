"""Workflows that an earlier release started must go on under this one.

The files in `histories/` are never edited. After a change under `workflow.patched`, add to them:
RECORD_HISTORIES=NAME pytest
"""

import pytest
from temporalio.workflow import NondeterminismError

from tests.support.histories import HISTORIES, replay, replay_live
from tests.support.provider import in_turn
from tests.support.repos import CHECK, FIX


@pytest.mark.parametrize("path", sorted(HISTORIES.glob("*.json")), ids=lambda path: path.stem)
async def test_a_recorded_history_replays(path):
    assert (await replay(path.read_text())).replay_failure is None


async def test_replay_notices_a_changed_sequence():
    with pytest.raises(NondeterminismError):
        await replay((HISTORIES / "v1-retried.json").read_text().replace('"collect"', '"gather"'))


@pytest.mark.slow
async def test_todays_histories_replay(stack, provider, repo, gate):
    provider.script = in_turn(FIX, lambda call: call.answer(429, {}, Retry_After=6))
    coded = stack.run("Coded", repo, agent="coder")
    retried = stack.run(
        f'[ -z "$SHIFTBOSS_MESSAGE" ] || {FIX}', repo, title="Retried", checks=[CHECK]
    )
    stack.steer(retried, "merge")
    steered = stack.create(gate, repo, title="Steered")
    gate.wait()
    dependant = stack.create("true", repo, title="Dependant", depends_on=[steered["id"]])
    workflow = await stack.workflow(steered)
    await workflow.signal("reply", "hello")
    stack.steer(steered, "stop")
    stack.finish(dependant)
    await workflow.signal("retry")
    gate.wait(2)
    await workflow.cancel()
    stack.until(steered, state="stopped", stage=None)

    names = {"retried": f"task/{retried['id']}", "steered": f"task/{steered['id']}"}
    names |= {"parked": f"task/{coded['id']}", "invocation": f"invocation/{coded['id']}/1.1"}
    for name, workflow_id in (
        names | {"open": f"task/{dependant['id']}", "merge": f"merge/{retried['id']}"}
    ).items():
        await replay_live(stack, name, workflow_id)
