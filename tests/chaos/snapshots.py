"""Tasks on a repo with an `install`, and what each of their clones must find after any faults.

Each run of the install writes the lock file's version and a mark of its own into all its files.
Every agent and check writes down what its clone has, and every agent then adds to those files.
"""

import json

from tests.chaos.feature import Feature
from tests.support.repos import Repo

FILES = 20
_LOCK = "package-lock.json"
_TASKS_PER_VERSION = 8
_FEWEST_TO_JUDGE_SHARING = 8
# It pauses halfway, so that faults meet it.
_INSTALL = f"""set -e
mark="$(cat {_LOCK}):$(cat /proc/sys/kernel/random/uuid)"
mkdir -p deps
for n in $(seq {FILES}); do echo "$mark" > deps/$n; [ $n != 10 ] || sleep 2; done
"""
_FOUND = "$(cat deps/* | sort | uniq -c)"


class Snapshots(Feature):
    def __init__(self, workload):
        files = {".shiftboss.toml": f"install = {json.dumps(_INSTALL)}\n", ".gitignore": "deps\n"}
        self.repo = Repo.make(workload.folder / "installed", files)
        self.workload, self.witness, self._submitted = workload, workload.witness, 0
        workload.repos.append(self.repo)

    def submit(self, stack):
        number, note = self._submitted, self.witness.note
        name = f"installer-{number}"
        if number % _TASKS_PER_VERSION == 0:
            self.repo.commit({_LOCK: f"base-{number}\n"})
        script = note(f"found {name} agent $(git show HEAD:{_LOCK}) {_FOUND}")
        script += f"; echo {name} >> deps/1"
        if number % 5 == 3:
            script += f"; echo own-{number} > {_LOCK}"
        check = note(f"found {name} check $(cat {_LOCK}) {_FOUND}")
        request = self.workload.request(name, "plain") | {"repo": str(self.repo)}
        request["prompt"] += f"\n{script}"
        request["checks"].append(check)
        self.workload.send(stack, request)
        self._submitted += 1

    def violations(self, stack, tasks):
        shared = []
        for name, role, version, *words in self.witness.lines("found"):
            found = dict(zip(words[1::2], map(int, words[::2]), strict=True))
            if role == "agent":
                found.pop(name, None)  # from its own earlier turn
            marks = [text for text in found if ":" in text]
            if len(marks) < len(found):
                yield f"{name}'s {role} found what an agent wrote among the installed files"
            elif list(found.values()) != [FILES]:
                yield f"{name}'s {role} found a partial install: {found}"
            elif not marks[0].startswith(f"{version}:"):
                yield f"{name}'s {role} found the install of other inputs than {version}: {marks}"
            elif version.startswith("base-"):
                shared.append(marks[0])
        # A fault can cost an install, and each worker has its own snapshots.
        if len(shared) >= _FEWEST_TO_JUDGE_SHARING and len(set(shared)) > len(shared) * 2 / 3:
            yield f"{len(shared)} clones needed {len(set(shared))} installs"

    def counts(self, tasks):
        marks = {word for line in self.witness.lines("found") for word in line if ":" in word}
        return {"with_install": self._submitted, "installs": len(marks)}
