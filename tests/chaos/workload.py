"""Plain tasks, whose agents and checks write down what they did, and the model that they call."""

import itertools
import json
import re
from collections import Counter

from tests.chaos.client import submit_patiently
from tests.chaos.witness import Witness
from tests.support.provider import USAGE, config_for
from tests.support.repos import Repo

KINDS = ("plain", "plain", "plain", "slow", "pusher", "caller", "coder", "rejected", "pull")
TOKENS_PER_DOLLAR = 1_000_000


def call_script(max_tokens=100_000):
    """Returns a command that calls the model. It tries again after anything but a refusal."""
    message = {"role": "user", "content": "'$SHIFTBOSS_TASK_ID'"}
    body = json.dumps({"messages": [message], "max_tokens": max_tokens})
    curl = (
        "curl -s -o /dev/null -w '%{http_code}' -H \"Authorization: Bearer $OPENAI_API_KEY\" "
        f"$OPENAI_BASE_URL/chat/completions -d '{body}'"
    )
    return f"while :; do case $({curl} || :) in 200) break;; 4??) exit 1;; esac; sleep 1; done"


_WORK = "echo done > $SHIFTBOSS_TASK_ID.txt"
_SCRIPTS = {
    "plain": _WORK,
    "pull": _WORK,
    "slow": f"{_WORK}; sleep 3",
    "pusher": (
        f"{_WORK}; git add .; git commit -qm Work --allow-empty; sleep 0.5; git push -q origin HEAD"
    ),
    "caller": f"{call_script()}; {_WORK}",
    "rejected": f"[ $SHIFTBOSS_ATTEMPT = 1 ] || {_WORK}",
}


class Workload:
    """The work that every release understands. `features` has the rest."""

    def __init__(self, folder, provider, forge):
        self.folder, self.provider, self.forge = folder / "witness", provider, forge
        self.folder.mkdir()
        self.witness = Witness(self.folder)
        self.repo = Repo.make(self.folder / "origin")
        self.repos = [self.repo]  # the local origins of acknowledged tasks
        self.project = forge.new_project({"README": ""})
        self.acknowledged, self.served, self.is_provider_down = [], {}, False
        self.features = []
        # What the checker last found: every task, and the estimates for calls that were never sent.
        self.tasks, self.unsent = {}, Counter()
        self.other_models = []  # each is offered every call, and says whether it answered
        self._serials = itertools.count(1)
        provider.script = self._model
        prices = "input_usd_per_mtok = 1\noutput_usd_per_mtok = 1"
        self._config = forge.config(0, project=self.project) + config_for(provider, more=prices)

    @property
    def config(self):
        return self._config + "".join(feature.config for feature in self.features)

    def request(self, name, kind):
        checked = self.witness.note(f"checked {name} $(git rev-parse HEAD)")
        return {
            "id": name,
            "title": kind,
            "repo": "app" if kind == "pull" else str(self.repo),
            "agent": "coder" if kind == "coder" else "shell",
            "prompt": name if kind == "coder" else self._opening + _SCRIPTS[kind],
            "checks": [f"test -e {name}.txt && {checked}"],
            "max_retries": 10,
        }

    def send(self, stack, request, key=None):
        submit_patiently(stack, request, key)
        self.acknowledged.append(request["id"])

    def submit(self, stack, name, kind):
        self.send(stack, self.request(name, kind))

    def tend(self, stack):
        for feature in self.features:
            feature.tend(stack)

    @property
    def _opening(self):
        """The start of a script, in which each attempt writes a file of its own."""
        wrote = self.witness.note("wrote $SHIFTBOSS_TASK_ID $SHIFTBOSS_ATTEMPT")
        return f"{self.witness.agent}set -e\necho > attempt-$SHIFTBOSS_ATTEMPT\n{wrote}\n"

    def _model(self, call):
        """Answers a model call, with the call's serial number as its count of tokens.

        The ledger's row for the call is found by that number.
        """
        if self.is_provider_down:
            return call.answer(503, {"error": {"message": "Down"}})
        if any(model(call) for model in self.other_models):
            return None
        serial, task = next(self._serials), re.search(r"(keyed-)?task-\d+", call.text)
        call.usage, self.served[serial] = USAGE | {"completion_tokens": serial}, task and task[0]
        last = call.body["messages"][-1]
        if "run" in call.tools and "it is written" not in json.dumps(last):
            return call.run(f"{self._opening}{_WORK}; echo it is written")
        return call.say("Done")
