"""The main job on real input: a project from PyPI, a third-party agent, and a SIGKILL midway."""

import json
import shutil
import subprocess

from tests.field.install import mini_swe_agent, project_source
from tests.support.offline import is_offline
from tests.support.repos import Repo

RIGHT, WRONG = "compress(repeat(1), zip(iterable))", "compress(repeat(2), zip(iterable))"
CONFIG = """
[providers.main]
base_url = "{provider}"
[models.default]
provider = "main"
name = "scripted"
[agents.mini]
harness = "command"
command = ["{mini}", "-y", "--exit-immediately", "-m", "openai/default", "-t", "{{prompt}}"]
env = {{ MSWEA_CONFIGURED = "true", MSWEA_COST_TRACKING = "ignore_errors", \
LITELLM_LOCAL_MODEL_COST_MAP = "True" }}
"""


def test_mini_swe_agent_mends_a_planted_bug_across_a_kill(new_stack, provider, gate, tmp_path):
    assert is_offline(), "run this with `make field`"
    repo = Repo.make(tmp_path / "project", files=None)
    shutil.copytree(project_source(), repo.path, dirs_exist_ok=True)
    repo.git("add", ".")
    source = (repo.path / "more_itertools/more.py").read_text()
    repo.commit({"more_itertools/more.py": source.replace(RIGHT, WRONG)})

    commands = [
        "python -m unittest tests.test_more.IlenTests",
        f"{gate}; sed -i 's/{WRONG}/{RIGHT}/' more_itertools/more.py",
        "python -m unittest tests.test_more.IlenTests",
        "echo COMPLETE_TASK_AND_SUBMIT_FINAL_OUTPUT",
    ]

    def model(call):
        step = sum(message["role"] == "tool" for message in call.body["messages"])
        call.say("Next step.", ("bash", {"command": commands[step]}))

    provider.script = model
    stack = new_stack(CONFIG.format(provider=provider.url, mini=mini_swe_agent())).up()
    arguments = (
        "run",
        "--json",
        "--agent",
        "mini",
        "--check",
        "python -m unittest",
        "ilen() counts double. Mend it.",
    )
    with stack.spawn(*arguments, cwd=repo.path, stdout=subprocess.PIPE) as run:
        gate.wait()
        stack.kill()
        gate.open()
        stack.up()
        task = json.loads(run.communicate()[0])

    receipt = task["receipt"]
    assert (run.returncode, task["attempt"], gate.arrivals) == (0, 1, 1), stack.output
    assert (receipt["verdict"], receipt["files"]) == ("verified", ["more_itertools/more.py"])
    assert "Ran 929 tests" in receipt["checks"][0]["output"]
    assert repo.read(task["branch"], "more_itertools/more.py") == source.strip()
    results = [
        message["content"]
        for message in provider.requests[-1].body["messages"]
        if message["role"] == "tool"
    ]
    assert ("FAILED" in results[0], "OK" in results[2]) == (True, True)
    assert (len(provider.requests), task["usage"]["input_tokens"]) == (4, 44)
