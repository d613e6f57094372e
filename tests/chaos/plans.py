"""Plans that are proposed, approved, run and merged, and what must hold of them after any faults.

The witnesses are what the planners, steps and checks wrote down, and the origin's branches.
"""

from collections import Counter, defaultdict

from tests.chaos.client import every, expect, get, send
from tests.chaos.feature import Feature
from tests.chaos.history import landed_on
from tests.chaos.witness import TREE, Witness
from tests.support.plans import answering, step
from tests.support.repos import Repo

STEPS = {"left": (), "right": (), "last": ("left", "right")}  # each with those that it comes after


class Plans(Feature):
    tasks_each = len(STEPS) + 2  # with the planner and the final task

    def __init__(self, folder):
        self.repo = Repo.make(folder / "plans", {"README": ""})
        self.witness = Witness(folder)
        self.ids = {}  # of each acknowledged plan, by its name
        self._unapproved = []
        self.config = f'[repos.plans]\nurl = "{self.repo}"\nmerge_method = "squash"\n'

    def submit(self, stack):
        name = f"plan-{len(self.ids)}"
        steps = [self._step(name, part) for part in STEPS]
        began = self.witness.note(f"step {name} planner $SHIFTBOSS_TASK_ID")
        request = {
            "goal": f"{self.witness.agent}{began}; echo > scribble; {answering(*steps)}",
            "title": name,
            "repo": "plans",
            "planner": "shell",
            "agent": "shell",
            "checks": ["true"],
            "auto_merge": True,
            "max_retries": 10,
        }
        self.ids[name] = expect(send(stack, "POST", "plans", request, once=name), 201)["id"]
        self._unapproved.append(name)

    def _step(self, name, part):
        note, file = self.witness.note, f"{name}-{part}"
        script = [self.witness.agent + note(f"step {name} {part} $SHIFTBOSS_TASK_ID")]
        for earlier in STEPS[part]:
            script.append(f"test -e {name}-{earlier} || {note(f'early {file}')}")
        script.append(f"echo > {file}")
        check = f"test -e {file} && {note(f'passed {file} {TREE}')}"
        return step(part, "\n".join(script), *STEPS[part], checks=[check])

    def tend(self, stack):
        for name in list(self._unapproved):
            plan = get(stack, path := f"plans/{self.ids[name]}")
            if plan["state"] == "proposed":
                self.witness.add(f"step {name} approval -")
                approval = {"revision": plan["revision"]}
                # A refusal is the answer to a repeat.
                expect(send(stack, "POST", f"{path}/approve", approval), 202, 409)
            if plan["state"] != "drafting":
                self._unapproved.remove(name)

    def unfinished(self, stack, tasks):
        plans = self._listed(stack)
        for name, plan_id in self.ids.items():
            plan = plans[plan_id]
            if plan["state"] != "completed" or not plan["merged_commit"]:
                reason = plan["error"] or plan["merge_error"] or plan["needs"]
                yield f"{name} ({plan_id}) is {plan['state']}, and has not landed: {reason}"

    def violations(self, stack, tasks):
        plans = self._listed(stack)
        for plan_id in plans.keys() - self.ids.values():
            yield f"{plan_id} is a second copy of a plan"
        yield from self.witnessed({name: plans[plan_id] for name, plan_id in self.ids.items()})

    def witnessed(self, plans):
        """Checks the plans, given by name, against the witnesses."""
        parts = defaultdict(list)
        for name, part, task in dict.fromkeys(self.witness.lines("step")):
            parts[name].append((part, task))
        passed = set(self.witness.lines("passed"))
        on_main = landed_on(self.repo, "main")
        for name, plan in plans.items():
            yield from _each_part_ran_once_and_in_turn(name, [part for part, _ in parts[name]])
            if plan["state"] == "completed":
                on_branch = landed_on(self.repo, plan["branch"])
                yield from _each_step_landed_once(name, dict(parts[name]), on_branch, passed)
                yield from _the_whole_landed_once(name, plan["task"], on_main, passed)
        for (file,) in self.witness.lines("early"):
            yield f"{file} started without the work of an earlier step"

    def counts(self, tasks):
        return {"plans": len(self.ids)}

    def _listed(self, stack):
        return {plan["id"]: plan for plan in every(stack, "plans", "plans")}


def _each_part_ran_once_and_in_turn(name, parts):
    for part, times in Counter(parts).items():
        if times > 1:
            yield f"{name}-{part} had {times} tasks"
    before_approval = parts[: parts.index("approval")] if "approval" in parts else parts
    if set(before_approval) - {"planner"}:
        yield f"{name} ran a step before it was approved"


def _each_step_landed_once(name, task_ids, on_branch, passed):
    for part in STEPS:
        trees = [one.tree for one in on_branch if one.task == task_ids.get(part)]
        if len(trees) != 1:
            yield f"{name}-{part} landed {len(trees)} times"
        elif (f"{name}-{part}", trees[0]) not in passed:
            yield f"{name}-{part} landed in a tree that its check never passed"


def _the_whole_landed_once(name, final_task, on_main, passed):
    files = {f"{name}-{part}" for part in STEPS}
    merges = [one for one in on_main if one.task == final_task]
    if len(merges) != 1:
        yield f"{name} landed {len(merges)} times"
    for merge in merges:
        if merge.files != files:
            yield f"{name} landed other files than its steps': {sorted(merge.files)}"
        if any((file, merge.tree) not in passed for file in files):
            yield f"{name} landed in a tree that did not pass every step's check"
