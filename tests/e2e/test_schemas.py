"""schemathesis finds no server error, and no answer that the OpenAPI description does not allow."""

import contextlib

import hypothesis
import pytest
import schemathesis
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi import checks

from tests.support.member import Member
from tests.support.provider import config_for
from tests.support.repos import Repo
from tests.support.stack import Stack

CHECKS = [
    not_a_server_error,
    checks.status_code_conformance,
    checks.content_type_conformance,
    checks.response_schema_conformance,
]
# Made-up repos would be fetched, a member would run made-up commands, and the rest would only wait.
LEFT_OUT = ("repo", "mode", "wait", "wait_seconds")
WAITS_FOR_A_PERSON = ("/agent/inquiry", "/control/v1/tasks/{id}/watch", "/control/v1/events")
SETTINGS = hypothesis.settings(
    max_examples=12,
    derandomize=True,
    database=None,
    deadline=None,
    phases=[hypothesis.Phase.generate],
    suppress_health_check=list(hypothesis.HealthCheck),
)


@pytest.fixture(scope="module")
def idle(tmp_path_factory, shared_provider, engine):
    """It has no slot, so no made-up prompt is ever run."""
    folder = tmp_path_factory.mktemp("idle")
    config = f'[orchestrator]\nmax_running = 0\ndefault_repo = "{Repo.make(folder / "origin")}"\n'
    config += '[agents.plain]\nharness = "builtin"\n[pipelines.plain.steps.one]\nagent = "plain"\n'
    with contextlib.closing(
        Stack(folder, config + config_for(shared_provider), engine=engine)
    ) as stack:
        yield stack.up()
        assert "Traceback" not in stack.output


def fuzz(operation, stack, token):
    name = stack.create("true")["id"]

    @SETTINGS
    @hypothesis.given(hypothesis.strategies.data())
    def one_case(data):
        mode = data.draw(hypothesis.strategies.sampled_from(schemathesis.GenerationMode))
        case = data.draw(operation.as_strategy(generation_mode=mode))
        for part in (case.body, case.query):
            for field in LEFT_OUT if isinstance(part, dict) else ():
                part.pop(field, None)
        if (
            "id" in (case.path_parameters or {})
            and data.draw(hypothesis.strategies.integers(0, 3)) < 3
        ):
            case.path_parameters["id"] = name
        if (
            "name" in (case.path_parameters or {})
            and data.draw(hypothesis.strategies.integers(0, 3)) < 3
        ):
            case.path_parameters["name"] = "plain"
        case.call_and_validate(
            checks=CHECKS, headers={"Authorization": f"Bearer {token}"} if token else None
        )

    one_case()


@pytest.mark.slow
def test_every_route(idle, provider):
    fuzzed = set()
    for result in schemathesis.openapi.from_url(f"{idle.url}/openapi.json").get_all_operations():
        operation = result.ok()
        if operation.path not in WAITS_FOR_A_PERSON:
            fuzz(
                operation,
                idle,
                Member(idle).take(None)[1]["token"] if "agent" in operation.tags else None,
            )
            fuzzed.update(operation.tags)
    assert fuzzed >= {"agent", "control", "fleet", "queue", "threads", "runtime", "health"}
