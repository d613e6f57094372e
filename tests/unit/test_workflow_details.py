"""What enters a workflow's details and its search attributes."""

import json
from datetime import timedelta

from domain import search_attributes
from domain.task.states import State
from domain.workflow_details import Describer, task_details
from domain.workflow_types import TaskStatus, retry_seconds_left
from tests.support.tasks import NOW, a_task

TOKEN = "sbt_0a1b2c3d_" + "f" * 40


def test_a_secret_is_masked_even_where_the_text_is_cut():
    describer = Describer(["a-long-secret"])
    assert describer.mask("key a-long-secret", 10) == "key ***"
    assert describer.mask(f"{TOKEN} https://me:pw@host/x", 100) == "*** https://***@host/x"


def test_peoples_text_stays_text():
    task = a_task(title="[a](http://x) <b>")
    profile = Describer(dashboard_url="http://host:1/a b)/").profile(task)
    status = TaskStatus(state=State.FAILED, error="```\n# Heading\r![x](http://x)")
    details = task_details(status, profile)
    assert details.startswith(r"### \[a\](http://x) \<b\>")
    assert f"(http://host:1/a%20b%29/#/tasks/{task.alias})" in details
    assert details.endswith("\n\n    ```\n    # Heading\n    ![x](http://x)")


def test_no_search_attribute_passes_the_engines_limit():
    task = a_task(labels=["🙂" * 200, *(f"{number:0100}" for number in range(30)), "last"])
    task = task.but(spec=task.spec.but(repo="🙂" * 300))
    values = search_attributes.values_of(TaskStatus(), Describer().profile(task))
    assert max(len(json.dumps(value)) for value in values.values()) < 2048
    assert values["ShiftbossLabels"][0] == "0" * 100
    assert values["ShiftbossLabels"][-1] == "last"


def test_the_retry_window_is_measured_from_the_tasks_end():
    task = a_task().but(ended_at=NOW)
    assert retry_seconds_left(task, 2, NOW + timedelta(hours=1)) == 3600
    assert retry_seconds_left(task, 2, NOW + timedelta(hours=3)) == 0.1
    assert retry_seconds_left(task, 0, NOW) is None
