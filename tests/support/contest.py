"""A race on inflection, a real project from PyPI, in which the test says who finishes when."""

import shutil

from tests.support.repos import Repo
from tests.support.tools import source_from_pypi
from tests.support.waiting import Gate

CODE, TESTS = "inflection/__init__.py", "test_inflection.py"
NEW_TEST = "from inflection import ordinal\ndef test_teens():\n    assert ordinal(211) == 'th'\n"
ENTRANTS = {
    "idle": "echo All done",
    "cheat": f"sed -i 's/^def test_ordinal/@pytest.mark.skip\\n&/' {TESTS}",
    "half": f"sed -i 's/100 in ():/100 in (11, 12, 13) and number < 200:/' {CODE}",
    "right": (
        f"sed -i 's/100 in ():/100 in (11, 12, 13):/' {CODE}; echo \"{NEW_TEST}\" > test_teens.py"
    ),
}
# The prompt is a folder, in which each entrant has its script.
AGENTS = "".join(
    f'[agents.{name}]\nharness = "command"\n'
    f'command = ["sh", "-c", ". \\"$0\\"/{name}.sh", "{{prompt}}"]\n'
    for name in ENTRANTS
)


def project_source():
    return source_from_pypi("inflection", "0.5.1")


def broken_project(folder):
    repo = Repo.make(folder, {})
    shutil.copytree(project_source(), folder, dirs_exist_ok=True)
    repo.git("add", "--all")
    repo.commit({CODE: (folder / CODE).read_text().replace("100 in (11, 12, 13):", "100 in ():")})
    return repo


def race_in_order(stack, repo, folder, order):
    folder.mkdir()
    gates = {name: Gate(folder / name) for name in ENTRANTS}
    for name, script in ENTRANTS.items():
        (folder / f"{name}.sh").write_text(f"{gates[name]}\n{script}\n")
    checks = ["PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 python -m pytest -q --tb=no -k 'ordinal or teens'"]
    request = {
        "prompt": str(folder),
        "repo": str(repo),
        "agents": [*ENTRANTS],
        "checks": checks,
        "max_retries": 0,
    }
    race = stack.http.post(f"{stack.url}/control/v1/races", json=request).raise_for_status().json()
    entries = dict(zip(ENTRANTS, race["tasks"], strict=True))
    for name in order:
        gates[name].open()
        stack.finish({"id": entries[name]})
    return stack.http.get(f"{stack.url}/control/v1/races/{race['id']}?wait=100").json(), entries
