"""What a recorded installation needs around it: an origin, a forge and a model.

They are set up in the same way for recording a folder and for opening one. Stored names depend on a
repo's URL and on `PATH`, so neither may depend on the machine.
"""

import json

from tests.support.provider import USAGE, config_for, results
from tests.support.repos import FIX, Repo

ADMIN_KEY = "the-admins-own-key"
STACK_OPTIONS = {"key": ADMIN_KEY, "PATH": "/usr/bin:/bin"}
_PRICES = "input_usd_per_mtok = 1\noutput_usd_per_mtok = 1\n"


def gate(name):
    """Returns a command that waits while the recorder locks a file, and passes at once later."""
    path = f'"${{HOME%/data/*}}/{name}"'
    return f"touch {path}.reached; flock -s {path}.gate true"


ISSUE = ("The answer is wrong", f"{FIX}; {gate('issue')}", ["agent:shell"])


class Surroundings:
    """The origin in a stack's folder, and a project on GitHub with the same `main`."""

    def __init__(self, stack, provider, github):
        self.stack = stack
        self.origin = Repo(stack.folder / "origin")
        self.project = github.new_project({"README": ""}, name="recorded")
        self.project.bare.git("fetch", self.origin, "+main:main")
        self.project.follow_branches("writer")
        on_forge = self.project.clone_url.replace("://", f"://bot:{github.new_token()}@")
        self._addresses = github.config(poll_seconds=0) + config_for(provider, more=_PRICES)
        # Git knows no such scheme, so these URLs lead nowhere without the rewrites.
        (stack.home / ".gitconfig").write_text(
            f'[url "{self.origin}"]\ninsteadOf = recorded://origin/app\n'
            f'[url "{on_forge}"]\ninsteadOf = recorded://forge/owner/recorded\n'
        )

    def configure(self):
        """Gives the stack the recorded config, with today's addresses."""
        self.stack.configure((self.stack.folder / "recorded.toml").read_text() + self._addresses)


def model(call):
    """Answers as the request's prompt tells it to, so the order of requests does not matter."""
    prompt = json.dumps(call.body["messages"])
    if "Be suspicious" in prompt:
        finding = {"file": "answer.py", "line": 1, "quote": "ANSWER = 42", "message": "Why 42?"}
        call.say(json.dumps({"findings": [finding]}))
    elif "Spend two dollars" in prompt:
        call.usage = USAGE | {"completion_tokens": 2_000_000}
        call.say("Spent")
    elif "Ask first" in prompt and not results(call):
        call.say("", ("ask", {"question": "Which number?"}))
    elif "Ask first" in prompt and len(results(call)) == 1:
        call.run(f"echo 'ANSWER = {results(call)[0]}' > answer.py")
    elif "run" in call.tools and not results(call):
        call.run(f"{FIX}; {gate('tool')}" if "Use a slow tool" in prompt else FIX)
    else:
        call.say("All done")
