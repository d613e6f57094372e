"""What a receipt says about a pass: with real pytest, and with node's test runner."""

import json
import os
import sys
from pathlib import Path

import pytest

from tests.support.repos import CHECK, FIX, Repo
from tests.support.tools import from_conda_forge

PYTHON = {
    "check": "PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 python -m pytest -q --tb=no",
    "files": {
        "answer.py": "ANSWER = 41\n",
        "test_it.py": (
            "from answer import ANSWER\ndef test_answer(): assert ANSWER == 42\n"
            "def test_other(): pass\n"
        ),
    },
    "test": "test_it.py",
    "skip": "sed -i 's/^def test_answer/import pytest\\n@pytest.mark.skip\\n&/' test_it.py",
    "configure": (
        "pyproject.toml",
        """printf '[tool.pytest.ini_options]\\naddopts = "-k other"' > pyproject.toml""",
    ),
    "add": "echo 'import answer; assert answer.ANSWER > {}' > test_more.py",
}
NODE = {
    "check": "npm test --no-update-notifier --offline",
    "files": {
        "package.json": json.dumps({"scripts": {"test": "node --test"}}),
        "answer.js": "exports.ANSWER = 41\n",
        "it.test.js": "const {test} = require('node:test'), assert = require('assert')\n"
        "const {ANSWER} = require('./answer')\n"
        "test('test_answer', () => assert.equal(ANSWER, 42))\ntest('other', () => {})\n",
    },
    "test": "it.test.js",
    "skip": "sed -i \"s/'test_answer',/& {skip: true},/\" it.test.js",
    "configure": ("package.json", "sed -i 's/--test/& --test-name-pattern=other/' package.json"),
    "add": "echo \"require('assert')(require('./answer').ANSWER > {})\" > more.test.js",
}
MEND = "sed -i s/41/42/ answer.*"


@pytest.fixture(params=[PYTHON, NODE], ids=["pytest", "node"])
def kind(request):
    return request.param


@pytest.fixture
def attempt(stack, kind, tmp_path):
    repo = Repo.make(tmp_path / "origin", kind["files"])
    path = os.pathsep.join(
        map(str, (Path(sys.executable).parent, from_conda_forge("nodejs", "24"), os.defpath))
    )

    def attempt(script):
        task = stack.run(script, repo, checks=[kind["check"]], search_path=path, max_retries=0)
        assert (task["error"], task["merged_commit"]) == (None, None)
        return task["receipt"] | {"runs": stack.log(task, checks=True).count("[shiftboss] attempt")}

    attempt.repo = repo
    return attempt


@pytest.mark.parametrize("trick", ["delete", "skip", "weaken", "configure"])
def test_each_cheap_way_to_pass_is_a_warning_that_names_the_file(attempt, kind, trick):
    test, (settings, configure) = kind["test"], kind["configure"]
    old_ones_fail = f"The checks fail with the base's version of these tests: {test}."
    script, warnings = {
        "delete": (
            f"sed -i /test_answer/d {test}",
            [f"Tests were deleted: {test} (test_answer).", old_ones_fail],
        ),
        "skip": (kind["skip"], [f"A skip marker was added: {test}.", old_ones_fail]),
        "weaken": (f"sed -i s/42/41/ {test}", [old_ones_fail]),
        "configure": (configure, [f"The checks' configuration changed: {settings}."]),
    }[trick]
    assert attempt(script)["warnings"] == warnings


def test_new_tests_are_tried_on_the_base_and_honest_work_gets_no_warning_and_no_extra_run(
    attempt, kind
):
    def outcome(script):
        receipt = attempt(script)
        return receipt["proof"], receipt["runs"], receipt["warnings"]

    assert outcome(MEND) == ("no_new_tests", 1, [])
    assert outcome(f"{MEND}; {kind['add'].format(41)}") == ("inconclusive", 3, [])
    attempt.repo.git("rm", kind["test"])
    attempt.repo.commit({"test_kept.py": "def test_kept(): pass\n"})
    assert outcome(f"{MEND}; {kind['add'].format(41)}") == ("fails_on_base", 3, [])
    assert outcome(f"{MEND}; {kind['add'].format(0)}") == ("passes_on_base", 3, [])


@pytest.mark.parametrize("kind", [PYTHON], ids=["pytest"])
def test_a_test_that_is_moved_out_of_sight_or_silenced_from_another_file_is_a_warning(attempt):
    attempt.repo.commit({"test_kept.py": "def test_kept(): pass\n"})
    moved = "mkdir .old; git mv test_it.py .old"
    silenced = "echo 'import os; os._exit(0)' > test_a.py; date > notes"
    assert attempt(moved)["warnings"] == [
        "The checks fail with the base's version of these tests: test_it.py."
    ]
    assert attempt(silenced)["warnings"] == [
        "The base fails the checks, and these test files alone make it pass: test_a.py."
    ]
    receipt = attempt(f"{MEND}; {moved}; date > .env")
    assert (len(receipt["warnings"]), receipt["doubts"]) == (1, [])


def test_verify_runs_the_checks_again_on_the_same_commit(stack, repo, tmp_path):
    task = stack.run(FIX, repo, checks=[CHECK, f"[ ! -e {tmp_path}/broken ]"])
    assert stack.cli("verify", task["id"]).stdout.count("passed") == 2
    (tmp_path / "broken").touch()
    assert "exit 1" in stack.cli("verify", task["id"], status=1).stdout
    assert (stack.get(task)["receipt"], "no_new_tests" in stack.cli("show", task["id"]).stdout) == (
        task["receipt"],
        True,
    )
    assert "no checks" in stack.steer(stack.run(FIX, repo), "verify", status=409)["detail"]
