"""Tasks and stacks that land by themselves, and what must hold of their base after any faults.

The witnesses are the base's reflog and commits, and the trees that the checks wrote down.
"""

from collections import Counter

from tests.chaos.client import submit_patiently
from tests.chaos.feature import Feature
from tests.chaos.history import landed_on
from tests.chaos.witness import TREE, Witness
from tests.support.repos import Repo

KINDS = ("plain", "child", "clashing", "clashing", "child", "child")
_MEND = "git merge origin/main || { sed -i '/^[<=>]/d' shared; git add -A; }"


class Landings(Feature):
    """A checkout on which tasks are squashed, so that one that lands twice shows twice."""

    def __init__(self, folder):
        self.repo = Repo.make(folder / "landings", {"shared": ""})
        self.witness = Witness(folder)
        self.parents = {}  # of each acknowledged task
        settings = 'merge_method = "squash"\nauto_merge = true'
        self.config = f'[repos.landings]\nurl = "{self.repo}"\n{settings}\n'

    def request(self):
        """Returns the request for the next task."""
        number = len(self.parents)
        name, kind = f"lander-{number}", KINDS[number % len(KINDS)]
        parent = f"lander-{number - 1}" if kind == "child" else None
        script = f"{self.witness.agent}echo > {name}"
        if kind == "clashing":
            script += f"; {_MEND}; grep -qx {name} shared || echo {name} >> shared"
        if parent:
            script += f"; test -e {parent} || {self.witness.note(f'orphan {name}')}"
        return {
            "id": name,
            "title": name,
            "agent": "shell",
            "prompt": script,
            "repo": "landings",
            "checks": [f"test -e {name} && {self.witness.note(f'passed {name} {TREE}')}"],
            "max_retries": 10,
            "stack_on": parent,
        }

    def acknowledge(self, request):
        self.parents[request["id"]] = request["stack_on"]

    def submit(self, stack):
        request = self.request()
        submit_patiently(stack, request)
        self.acknowledge(request)

    def unfinished(self, stack, tasks):
        for name in self.parents:
            task = tasks.get(name, {})
            if not task.get("merged_commit"):
                reason = task.get("merge_error") or task.get("merge_note") or task.get("error")
                yield f"{name} has not landed: {reason}"

    def violations(self, stack=None, tasks=None):
        landed = landed_on(self.repo, "main")
        order = [one.task for one in landed]
        times = Counter(order)
        for name, parent in self.parents.items():
            if times[name] != 1:
                yield f"{name} landed {times[name]} times"
            elif parent and parent not in order[: order.index(name)]:
                yield f"{name} landed before its parent"
        passed = set(self.witness.lines("passed"))
        for name, files, tree in landed:
            if (name, tree) not in passed:
                yield f"{name} landed in a tree that its check never passed"
            if others := files - {name, "shared"}:
                yield f"{name} landed with work that is not its own: {sorted(others)}"
        for (name,) in self.witness.lines("orphan"):
            yield f"{name} started without its parent's work"
        if self.repo.git("status", "--porcelain") or (self.repo.path / ".git/index.lock").exists():
            yield "the checkout is half written"

    def counts(self, tasks):
        return {"landings": len(self.parents), "stacked": sum(map(bool, self.parents.values()))}
