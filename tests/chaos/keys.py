"""Work under named keys that are revoked and made again, and what must hold after any faults.

The witness is the client, which knows which key sent each task, and what each key was answered.
"""

from collections import Counter

from tests.chaos import store
from tests.chaos.client import every, expect, get, send
from tests.chaos.feature import Feature

_DEVELOPERS = ("ann", "bob", "cy")
_TASKS_PER_REVOCATION = 4
_KINDS = ("caller", "coder", "caller", "plain", "coder")
_REFUSED = (401, 429)  # the second, once an address has sent many wrong keys


def replace_key(stack, name, role="developer", **terms):
    """Revokes any key of this name, adds one, and returns its text."""
    request = {"name": name, "role": role, "repos": ["team"]} | terms
    while True:
        expect(send(stack, "DELETE", f"keys/{name}"), 204, 404)
        # A refusal means that an earlier try made the key, and that its answer was lost.
        if key := expect(send(stack, "POST", "keys", request), 201, 409).get("key"):
            return key


def team_config(workload):
    return f'[repos.team]\nurl = "{workload.repo}"\n'


class Keys(Feature):
    def __init__(self, workload):
        self.workload, self.config = workload, team_config(workload)
        self.live = {}  # each key's text, by its name
        self.revoked = []  # the name and the text of each
        self.owners = {}  # of each acknowledged task
        self._complaints = []

    def begin(self, stack):
        self.live = {name: replace_key(stack, name, daily_usd=100) for name in _DEVELOPERS}
        self.live["vic"] = replace_key(stack, "vic", "viewer")

    def submit(self, stack):
        number = len(self.owners)
        name, owner = f"keyed-task-{number}", _DEVELOPERS[number % len(_DEVELOPERS)]
        request = self.workload.request(name, _KINDS[number % len(_KINDS)]) | {"repo": "team"}
        self.workload.send(stack, request, self.live[owner])
        self.owners[name] = owner
        if number % _TASKS_PER_REVOCATION == 0:  # while the key's task is open
            self.revoked.append((owner, self.live[owner]))
            self.live[owner] = replace_key(stack, owner, daily_usd=100)
            self._complaints += self._refusals(stack, self.revoked[-2:])

    def _refusals(self, stack, revoked):
        """Tries what must be refused."""
        request = {"id": "forbidden", "prompt": "true", "agent": "shell", "repo": "team"}
        tries = [(f"a revoked key of {name}", key, request, _REFUSED) for name, key in revoked]
        tries.append(("a viewer's key", self.live["vic"], request, (403,)))
        tries.append(
            ("a key for one repo", self.live["ann"], request | {"repo": "app"}, (403, 404))
        )
        for who, key, body, statuses in tries:
            status = send(stack, "POST", "tasks", body, key).status_code
            if status not in statuses:
                yield f"{who} was answered {status}"

    def violations(self, stack, tasks):
        yield from self._complaints
        yield from self._refusals(stack, self.revoked)
        for name, key in self.live.items():
            if not send(stack, "GET", "tasks", key=key, limit=1).is_success:
                yield f"the key of {name} was lost"
        yield from self._work_and_spending_have_their_owner(stack, tasks)
        yield from self._each_change_is_audited_once(stack)

    def _work_and_spending_have_their_owner(self, stack, tasks):
        for name, owner in self.owners.items():
            if name in tasks and tasks[name]["owner"] != owner:
                yield f"{name} was sent by {owner}, and is owned by {tasks[name]['owner']}"
        spent = Counter()
        for call in store.model_calls(stack):  # which are checked against the provider's
            spent[self.owners.get(call.task_id)] += call.output_tokens
        reported = get(stack, "usage", by="owner")["by"]["owner"]
        for owner in _DEVELOPERS:
            tokens = reported.get(owner, {}).get("output_tokens", 0)
            if tokens != spent[owner]:
                yield f"{owner}'s tasks used {spent[owner]} tokens, and the report says {tokens}"

    def _each_change_is_audited_once(self, stack):
        entries = [one for one in every(stack, "audit", "entries") if one["outcome"] == "ok"]
        by_target = Counter((entry["target"], entry["action"]) for entry in entries)
        created = Counter(entry["by"] for entry in entries if entry["action"] == "create")
        sent, revoked = Counter(self.owners.values()), Counter(name for name, _ in self.revoked)
        for name in self.live:
            added, removed = by_target[name, "add-key"], by_target[name, "revoke-key"]
            if added != removed + 1 or removed < revoked[name]:
                yield f"the audit trail has {name}'s key added {added} and revoked {removed} times"
            if created[name] != sent[name]:
                yield f"{name} sent {sent[name]} tasks, and the audit trail has {created[name]}"

    def counts(self, tasks):
        return {"under_keys": len(self.owners), "keys_revoked": len(self.revoked)}
