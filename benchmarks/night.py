"""Times a night's tasks on a Node project until all have landed, beside a shell loop.

The loop clones, installs, edits, tests and merges each change in turn, with npm's cache already
filled. Shiftboss has its default settings and its sandbox, and starts with an empty data folder.
"""

import json
import os
import re
import shutil
import time
from dataclasses import replace
from pathlib import Path

from adapters.data_folder import DataFolder
from benchmarks.figures import milliseconds, ratio, scaled, show, table
from benchmarks.install import NPM_PACKAGES, PROJECTS, make_repo, run_as_user
from benchmarks.processes import scratch
from tests.support.registries import share_package_settings
from tests.support.stack import Stack
from tests.support.tools import with_sandbox

TASKS = 50  # each changes a module of its own, so a smaller night also has a shorter suite
LEAST_SECONDS = 10  # that the install and the suite must each take
LOOP, MERGED_AFTER, AUTO_MERGED = "A shell loop", "Shiftboss", "With --auto-merge"

# More than the `install` benchmark has, since an install from npm's cache is quicker.
DEPENDENCIES = NPM_PACKAGES | {
    "@ant-design/icons": "5.5.2",
    "antd": "5.22.7",
    "core-js-pure": "3.39.0",
    "lucide-react": "0.469.0",
}
PACKAGE = {"name": "app", "scripts": {"test": "jest"}, "dependencies": DEPENDENCIES}
SETTINGS = {
    "package.json": json.dumps(PACKAGE),
    ".npmrc": "audit=false\nfund=false\nupdate-notifier=false\n",
    ".shiftboss.toml": 'install = "npm ci"\nchecks = ["npm test"]\n',
}
SOURCE = """\
function median(values) {
  const sorted = [...values].sort((a, b) => a - b);
  return sorted[Math.floor(sorted.length / 2)];
}

module.exports = { median };
"""
# The size is a prime, so each stride gives another order of the same numbers.
TESTS = """\
const stats = require("../src/MODULE");

const strides = [101, 211, 307, 401, 503, 601, 701, 809, 907, 1009, 1103, 1201, 1301, 1409, 1511];

test.each(strides)("median, with stride %i", (stride) => {
  const values = Array.from({ length: 100003 }, (_, index) => (index * stride) % 100003);
  expect(stats.median(values)).toBe(50001);
});
"""

REWRITE = "sed -i 's|Math.floor(sorted.length / 2)|sorted.length >> 1|' src/MODULE.js"
ADD_FUNCTION_AND_TEST = """\
sed -i -e '1i const largest = (values) => Math.max(...values);\\n' \\
  -e 's/{ median }/{ largest, median }/' src/MODULE.js
cat >> test/MODULE.test.js <<'END'

test("largest", () => {
  expect(stats.largest([1, 3, 2])).toBe(3);
});
END"""
ADD_IMPORT = """\
sed -i -e '1i const floor = require("lodash/floor");\\n' -e 's/Math.floor/floor/' src/MODULE.js"""
EDITS = (REWRITE, ADD_FUNCTION_AND_TEST, ADD_IMPORT)

ONE_CHANGE = """
git clone -q {origin} {module} && cd {module}
git switch -qc {module}
npm ci
{edit}
npm test
git commit -qam 'Change {module}'
git switch -q main && git merge -q {module} && git push -q origin main
cd .. && rm -rf {module}
"""
LOOP_START = """\
set -e; exec 2>&1
export GIT_AUTHOR_NAME=Loop GIT_AUTHOR_EMAIL=loop@example.com
export GIT_COMMITTER_NAME=Loop GIT_COMMITTER_EMAIL=loop@example.com
"""


def node_project(modules):
    files = dict(SETTINGS)
    for module in modules:
        files[f"src/{module}.js"] = SOURCE
        files[f"test/{module}.test.js"] = TESTS.replace("MODULE", module)
    return replace(PROJECTS["npm ci"], files=files)


def time_alone(stack, repo):
    """Returns the seconds that the install and the suite take in the loop's conditions."""
    run_as_user(stack, repo.path, "npm ci && git clean -fdx")  # fills npm's cache
    os.sync()
    times = {
        f"`{command}`": milliseconds(run_as_user, stack, repo.path, command) / 1000
        for command in ("npm ci", "npm test")
    }
    repo.git("clean", "-fdx")
    return times


def shell_loop(stack, origin, edits):
    """Lands the edits one after another, and returns what the commands printed."""
    changes = [
        ONE_CHANGE.format(origin=origin, module=module, edit=edit) for module, edit in edits.items()
    ]
    return run_as_user(stack, stack.folder, LOOP_START + "".join(changes))


def run_night(stack, origin, edits, *options):
    """Lands the edits as the manual says to, and returns the logs of all tasks."""
    backlog = stack.folder / "backlog.jsonl"
    lines = [json.dumps({"title": module, "prompt": edit}) for module, edit in edits.items()]
    backlog.write_text("\n".join(lines))
    night = ("--label", "night")
    stack.cli("run", "--file", backlog, "--repo", origin, "--agent", "shell", *night, *options)
    if "--auto-merge" not in options:
        stack.cli("merge", *night)
    stack.http.get(f"{stack.url}/control/v1/merges", params={"wait": 600}, timeout=None)
    return "".join(log.read_text() for log in DataFolder(stack.data).log("").parent.iterdir())


def count_runs(output):
    """Counts the installs and the suite's runs in what npm and Jest printed."""
    summaries = re.findall(r"(?m)^Tests: .*", output)
    whole = re.findall(r"(?m)^Tests: +\d+ passed, \d+ total$", output)  # and none skipped
    return {
        "Installs": len(re.findall(r"(?m)^added \d+ packages", output)),
        "Runs of the whole suite": len(whole),
        "Runs of a few chosen tests": len(summaries) - len(whole),
    }


def tree_with_all(edits, stack, repo):
    """Returns the id of the tree that has every edit."""
    run_as_user(stack, repo.path, "\n".join(["set -e", *edits.values()]))
    changed = repo.git("diff", "--name-only", "src").split()
    assert len(changed) == len(edits), f"only these were edited: {changed}"
    repo.git("add", ".")
    return repo.git("write-tree")


def main():
    modules = [f"part{number}" for number in range(scaled(TASKS))]
    edits = {
        module: EDITS[number % len(EDITS)].replace("MODULE", module)
        for number, module in enumerate(modules)
    }
    ways = {
        LOOP: shell_loop,
        MERGED_AFTER: lambda stack, *work: run_night(stack.up(), *work),
        AUTO_MERGED: lambda stack, *work: run_night(stack.up(), *work, "--auto-merge"),
    }
    tools = with_sandbox(Path(shutil.which("npm")).parent)
    times, runs = {}, {}
    with scratch() as (folder, running):
        stacks = {way: Stack(folder / str(number), **tools) for number, way in enumerate(ways)}
        for stack in stacks.values():
            running.callback(stack.close)
            share_package_settings(stack)
        stacks[LOOP].environment["TMPDIR"] = str(folder)  # for Jest's cache
        repo = make_repo(node_project(modules), stacks[LOOP], folder / "app")
        print("Once, by itself")
        for command, seconds in time_alone(stacks[LOOP], repo).items():
            show(command, seconds, "s", at_least=LEAST_SECONDS)
        expected = tree_with_all(edits, stacks[LOOP], repo)

        for way, stack in stacks.items():
            origin = repo.clone(stack.folder / "origin.git", "--bare")
            os.sync()
            began = time.perf_counter()
            output = ways[way](stack, origin, edits)
            times[way] = time.perf_counter() - began
            assert origin.tip("main^{tree}") == expected, f"{way}: not all landed.\n{output}"
            runs[way] = count_runs(output)
            stack.close()

    table(f"Until all {len(edits)} changes have landed", times, "s")
    for way in (MERGED_AFTER, AUTO_MERGED):
        ratio(times, LOOP, ours=way, at_most=0.5)
    for way, counts in runs.items():
        table(way, counts, "")


if __name__ == "__main__":
    main()
