"""Tasks that spend their key's daily budget, wait, and go on once the key is replaced.

The witness is the provider, which counts the tokens that it gave to each task.
"""

import re
from collections import Counter

from tests.chaos import store
from tests.chaos.client import get
from tests.chaos.feature import Feature
from tests.chaos.keys import replace_key
from tests.chaos.workload import TOKENS_PER_DOLLAR, call_script
from tests.support.provider import USAGE

CALL_TOKENS, BUDGET_TOKENS, _CALLS = 1000, 2500, 5


class Budgets(Feature):
    """Each task has a key of its own, with the task's name. The repo `team` comes from `Keys`."""

    def __init__(self, workload):
        self.workload = workload
        self.spent = {}  # the tokens that each task was given under its budget
        self._limited = set()  # the tasks whose budgets still apply
        workload.other_models.append(self._model)

    def submit(self, stack):
        name = f"spender-{len(self.spent)}"
        key = replace_key(stack, name, daily_usd=BUDGET_TOKENS / TOKENS_PER_DOLLAR)
        self.spent[name] = 0
        self._limited.add(name)
        request = self.workload.request(name, "plain") | {"repo": "team"}
        request["prompt"] += f"\n{call_script(CALL_TOKENS)}" * _CALLS
        self.workload.send(stack, request, key)

    def _model(self, call):
        """Gives a spender all the tokens that the gateway allows. Returns whether it answered."""
        if not (found := re.search(r"spender-\d+", call.text)):
            return False
        tokens = call.body.get("max_completion_tokens") or call.body["max_tokens"]
        if found[0] in self._limited:
            self.spent[found[0]] += tokens
        call.usage = USAGE | {"completion_tokens": tokens}
        call.say("Done")
        return True

    def tend(self, stack):
        for name in list(self._limited):
            task = get(stack, f"tasks/{name}")
            if task["settled"] or "daily budget" in (task["waiting_for"] or ""):
                self._limited.remove(name)
                replace_key(stack, name)

    def violations(self, stack, tasks):
        # The output of a call whose gateway died is not charged.
        cut_off = Counter(call.task_id for call in store.model_calls(stack) if call.estimated)
        for name, tokens in self.spent.items():
            if tokens > BUDGET_TOKENS + CALL_TOKENS * cut_off[name]:
                yield f"{name} was given {tokens} tokens on a budget of {BUDGET_TOKENS}"

    def counts(self, tasks):
        return {"out_of_budget": len(self.spent)}
