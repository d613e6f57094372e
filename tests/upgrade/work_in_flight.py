"""Starts the work that a data folder is recorded with. Each task's id says where it is stopped.

`test_every_feature.py` says how each piece of work must end.
"""

import contextlib
import fcntl
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import httpx

from tests.support.attachments import PNG, attached
from tests.support.landing import appending
from tests.support.member import Member
from tests.support.plans import Plans, answering, step, step_states
from tests.support.repos import ANSWER, CHECK, FIX, Repo, git
from tests.support.temporal import Temporal, control, read, start_race
from tests.support.waiting import eventually
from tests.upgrade.surroundings import ADMIN_KEY, ISSUE, gate, model

_YEAR = 365 * 86400
_FAIL_WHILE_RECORDING = 'test -e "${HOME%/data/*}/recording.json"'
# A folder gets older every day, so whatever can expire is given as long as the config allows.
_CONFIG = f"""
[orchestrator]
api_key = "{ADMIN_KEY}"
http_pull_token = "the-members-token"
max_running = 50
timeout_seconds = {_YEAR}
stall_seconds = {_YEAR}
heartbeat_timeout_seconds = {_YEAR}
question_hours = {_YEAR // 3600}
question_slot_seconds = 1
[retention]
logs_days = 0
events_days = 0
refs_days = 0
workspaces_days = 0
snapshots_days = 0
audit_days = 0
[budget]
task_usd = 5
[repos.app]
url = "recorded://origin/app"
[repos.read]
url = "recorded://origin/app"
second_opinion = "reviewer"
[repos.hub]
url = "recorded://forge/owner/recorded"
forge = "github"
full_name = "owner/recorded"
[agents.reviewer]
harness = "builtin"
prompt = "Be suspicious."
[agents.bot]
harness = "builtin"
timeout_seconds = {_YEAR}
[pipelines.scripts.steps]
first = {{ agent = "shell", repo = "app", prompt = "echo One" }}
second = {{ agent = "shell", repo = "app", prompt = '{gate("step")}', depends_on = "first" }}
third = {{ agent = "bot", depends_on = "second" }}
[pipelines.talk.steps]
first = {{ agent = "bot", prompt = "Think long about the step" }}
[pipelines.failing.steps]
first = {{ agent = "shell", repo = "app", prompt = '{_FAIL_WHILE_RECORDING}' }}
[schedules.paused]
cron = "@daily"
task = {{ repo = "app", agent = "shell", prompt = "true" }}
[schedules.checking]
cron = "0 0 29 2 *"
only_if = "base_red"
[schedules.checking.task]
repo = "app"
agent = "shell"
prompt = "{FIX}"
checks = ['{gate("schedule")}; {CHECK}']
"""
_FLAKY_TEST = """\
import os, unittest
class Flaky(unittest.TestCase):
    def test_it(self):
        seen = os.environ["HOME"].partition("/data/")[0] + "/flaked"
        if not os.path.exists(seen):
            open(seen, "w").close()
            self.fail()
"""
_BASES = ("batch", "repair", "alone")
_INSTALL = "echo installed > ~/installed"
_ASK = (
    'until curl -sf -H "Authorization: Bearer $MINION_API_TOKEN" -o reply '
    """"${MINION_API_BASE_URL}agent/inquiry" -d '{"inquiry": "Which number?"}'; """
    'do sleep 1; done; echo "ANSWER = $(tr -cd 0-9 < reply)" > answer.py; rm reply'
)
REBOOTED = ("rebooted", "script-asking")  # the tasks whose processes die with the server


def make_origin(root):
    """Makes the origin, whose hook can hold a push, and the config that names it."""
    files = ANSWER | {"test_flaky.py": _FLAKY_TEST, "shared.txt": "start\n"}
    checkout = Repo.make(root / "checkout", files)
    for base in _BASES:
        checkout.git("branch", base)
    git(root, "clone", "--bare", checkout, "origin")
    origin = Repo(root / "origin")
    origin.git("remote", "remove", "origin")
    hold = f'name=$(grep -o "held-.*") || exit 0; HOME={root}/data/; {gate("$name")}'
    origin.hook("pre-receive", hold)
    (root / "recorded.toml").write_text(_CONFIG)


class Work:
    """Starts the work, and holds it in flight until `close`."""

    def __init__(self, surroundings, provider):
        self.surroundings, self.provider = surroundings, provider
        self.stack = surroundings.stack
        self.root = self.stack.folder
        self.plans = Plans(self.stack, "app")
        self.names = {}  # what the server made up, such as ids and keys
        self.at_rest = ["keys"]  # the control API's paths whose answers must never change
        self._locks = {}
        self._closed = threading.Event()
        self._threads = ThreadPoolExecutor(4)
        provider.script = self._model

    def start(self):
        """Starts all the work. Each part returns once its work stands where it is to be kept."""
        control(self.stack, "schedules/paused/pause")
        self.receipts()
        self.keys_and_budgets()
        self.stages()
        self.later_turns_and_attempts()
        self.builtin_agents()
        self.questions()
        self.stacks()
        self.plans_in_each_state()
        self.merges()  # nothing can land after this, because a held batch has the repo's lock
        self.races_and_pipelines()
        self.members()
        self.forge()
        self.schedules()
        self.reload()
        self.waits()
        self.stop_one()

    def close(self):
        """Lets every held process and call go on."""
        self._closed.set()
        for lock in self._locks.values():
            lock.close()
        self._threads.shutdown(wait=False)

    # The work.

    def receipts(self):
        checks = ["python3 -m unittest"]
        self.done("tested", f"echo Said; {FIX}", checks=checks, install=_INSTALL)
        self.done("doubted", FIX, repo="read")
        self.at_rest += ["tasks/tested", "tasks/doubted", "tasks/tested/thread"]
        self.at_rest += ["tasks/doubted/findings", "tasks/tested/diff/files"]
        self.names["attestation"] = read(self.stack, "tasks/tested/attestation")
        for name in ("failed", "retried"):  # the recorder signals `retry` to the second
            self.done(name, f"[ $SHIFTBOSS_ATTEMPT = 2 ] && {FIX}")

        self.done("rechecking", FIX, checks=[self.check_held_when_armed("rechecking")])
        self.arm("rechecking")
        self.in_background("/control/v1/tasks/rechecking/verify")
        self.reached("rechecking")

    def keys_and_budgets(self):
        for name in ("ann", "gone"):
            terms = {"role": "developer", "repos": ["app"], "daily_usd": 1}
            self.names[name] = control(self.stack, "keys", name=name, **terms)["key"]
        self.stack.http.delete(f"{self.stack.url}/control/v1/keys/gone").raise_for_status()
        self.stack.cleaned_up(self.anns_task("spent", "Spend two dollars"))
        self.at_rest += ["tasks/spent", "audit?target=spent", "audit?target=gone"]

    def stages(self):
        self.task("installing", FIX, install=self.held("installing"))
        self.task("preparing", FIX, setup=self.held("preparing"))
        self.task("running", f"{FIX}; {self.held('running')}")
        self.task("rebooted", f"{self.held('rebooted')}; {FIX}")
        self.task("collecting", f"{FIX}; {self.held('collecting')}")
        self.task("verifying", FIX, checks=[f"{self.held('verifying')}; {CHECK}"])
        for name in ("delivering", "cleaning"):
            self.held(f"held-{name}")
            self.task(name, FIX, branch=f"held-{name}")
        self.task("stopping", f"trap '' TERM; {FIX}; {self.held('stopping')}")
        self.task("dependant", FIX, depends_on=["running"])
        self.reached("installing", "preparing", "running", "rebooted", "collecting", "verifying")
        self.reached("held-delivering", "held-cleaning", "stopping")
        self.hold_at("collect", "collecting", after_gate="collecting")
        self.hold_at("clean", "cleaning", after_gate="held-cleaning")

    def later_turns_and_attempts(self):
        keep_message = f'cp "$SHIFTBOSS_MESSAGE_FILE" message; {FIX}'
        script = f'if [ -n "$SHIFTBOSS_MESSAGE" ]; then {keep_message}; fi'
        self.task("replied", f"{self.held('replied')}; {script}")
        self.task("signalled", f"{self.held('signalled')}; {script}")
        self.reached("replied", "signalled")
        self.stack.steer({"id": "replied"}, "reply", "Use 42")

        second = f"[ $SHIFTBOSS_ATTEMPT = 2 ] || exit 0; {self.held('rejected')}; {FIX}"
        self.task("rejected", f"echo $SHIFTBOSS_ATTEMPT > tried; {second}")
        commented = self.done("commented", f"{FIX}; {script}")
        comments = [{"file": "answer.py", "line": 1, "text": "Name the source"}]
        self.stack.steer(commented, "retry", comments=comments, setup=self.held("commented"))
        self.reached("rejected", "commented")

    def builtin_agents(self):
        self.held("tool")
        self.task("in-a-tool", "Use a slow tool", agent="coder")
        self.task("in-a-call", "Think long about the task", agent="coder")
        session = self.stack.http.post(f"{self.stack.url}/v1/agents/bot/sessions", json={})
        session.raise_for_status()
        self.in_background("/v1/agents/bot/invoke", message="Think long about the message")
        self.reached("tool")
        self.asked("Think long about the task", "Think long about the message")

    def questions(self):
        asking = [
            self.task("coder-asking", "Ask first", agent="coder"),
            self.task("script-asking", _ASK),
        ]
        eventually(lambda: all(self.stack.get(task)["question"] for task in asking))

    def stacks(self):
        self.done("parent", FIX)
        self.task("child", f"echo > child; {self.held('child')}", stack_on="parent")
        self.task("grandchild", "echo > grandchild", stack_on="child")
        self.reached("child")

    def merges(self):
        def accepted(name, base, script=None):
            checks = [self.check_held_when_armed(name, "true")]
            return self.done(name, script or f"echo > {name}", base=base, checks=checks)

        def land(task, **terms):
            control(self.stack, "merges", tasks=[task["id"]], **terms)

        def entry_is(name, state):
            eventually(
                lambda: any(
                    (entry["task"], entry["state"]) == (name, state)
                    for entry in read(self.stack, "merges")["entries"]
                )
            )

        landed = accepted("landed", "repair", appending("landed"))
        ejected = accepted("ejected", "repair", appending("ejected"))
        wait_in_repair = f"[ $SHIFTBOSS_ATTEMPT = 1 ] || {{ {self.held('repair')}; }}"
        mend = appending("repairing").replace("origin/main", "origin/repair")
        repairing = accepted("repairing", "repair", f"{wait_in_repair}; {mend}")
        land(landed)
        entry_is("landed", "merged")
        land(ejected, repair=False)
        entry_is("ejected", "ejected")
        land(repairing)
        self.reached("repair")
        self.at_rest += ["tasks/landed", "tasks/ejected"]

        testing, behind = accepted("testing", "batch"), accepted("behind", "batch")
        merging = accepted("merging", "alone")
        checkout = Repo(self.root / "checkout")
        checkout.commit({"later": ""})  # so that the merged results must be checked
        checkout.git("push", self.surroundings.origin, "main:batch", "main:alone")
        self.arm("testing")
        land(testing)
        self.reached("testing")
        land(behind)
        self.in_background("/control/v1/tasks/merging/merge")
        eventually(lambda: self.stack.get(merging)["merging"])

    def plans_in_each_state(self):
        plans = self.plans
        planner = f"{self.held('planner')}; {answering(step('only'))}"
        slow = step("second", f"echo > second; {self.held('plan')}", "first")
        failing = step("only", 'test -n "$SHIFTBOSS_MESSAGE" && echo > only')
        started = {
            "drafting": plans.create(goal=planner),
            "proposed": plans.wait(plans.create(step("only"))),
            "running": plans.create(
                step("first"), slow, step("third", None, "second"), approved=True
            ),
            "failed": plans.run(failing),
            "completed": plans.run(step("only")),
        }
        self.reached("planner", "plan")
        assert all(plans.get(plan)["state"] == state for state, plan in started.items())
        assert step_states(plans.get(started["running"]))["second"] == "running"
        self.names["plans"] = {state: plan["id"] for state, plan in started.items()}
        self.at_rest += [f"plans/{started[state]['id']}" for state in ("proposed", "completed")]

    def races_and_pipelines(self):
        # Whichever entry comes first ends with no fix, and the other is held.
        second = f'mkdir "${{HOME%/data/*}}/first-entry" || {{ {FIX}; {self.held("race")}; }}'
        race = start_race(self.stack, second, "app", checks=[CHECK], max_retries=0)
        self.names["race"] = race["id"]
        self.held("step")
        self.names["runs"] = {
            name: control(self.stack, "runs", pipeline=name)["id"]
            for name in ("scripts", "talk", "failing")
        }
        self.reached("race", "step")
        self.asked("Think long about the step")
        failing = f"runs/{self.names['runs']['failing']}"
        assert read(self.stack, failing, wait=100)["state"] == "failed"
        eventually(lambda: any(self.stack.get({"id": id})["settled"] for id in race["tasks"]))

    def members(self):
        member = Member(self.stack, token="the-members-token", capability="far").register(slots=3)
        _, job = member.take("app", id="member-done")
        commit = member.push(job, self.root / "member-done")
        member.complete(job, {"artifact_type": "commit", "path": commit})
        self.stack.cleaned_up({"id": "member-done"})
        _, job = member.take("app", id="member-working", checks=[CHECK])
        member.say(job, "running")
        member.push(job, self.root / "member-working")
        self.names["member"] = member.id

    def forge(self):
        def hold_comments(method, path, serve):
            if method == "POST" and path.endswith("/comments"):
                (self.root / "comment.reached").touch()
                self._closed.wait()
            return serve()

        project = self.surroundings.project
        project.forge.intercept = hold_comments
        project.hook(f"{self.stack.url}/api/v1/webhooks/github", project.forge.secret)
        self.held("issue")
        project.open_issue(*ISSUE)
        self.reached("issue", "comment")

    def schedules(self):
        self.held("schedule")
        Temporal(self.stack).on_schedule("checking", lambda schedule: schedule.trigger())
        self.reached("schedule")

    def reload(self):
        """Leaves one slot free, and adds a schedule whose time comes while the server is down."""
        hosts = {host["name"]: host for host in read(self.stack, "hosts")["hosts"]}
        slots = hosts["local"]["running"] + 1
        soon = datetime.now(UTC) + timedelta(minutes=2)
        config = self.root / "recorded.toml"
        config.write_text(
            config.read_text().replace("max_running = 50", f"max_running = {slots}")
            + f'[schedules.due]\ncron = "{soon.minute} {soon.hour} {soon.day} {soon.month} *"\n'
            + f'task = {{ repo = "app", agent = "shell", prompt = "{FIX}" }}\n'
        )
        self.surroundings.configure()
        control(self.stack, "reload")
        eventually(lambda: schedules_of(self.stack)["due"]["next_at"])
        Temporal(self.stack).on_schedule("due", lambda schedule: schedule.describe())

    def waits(self):
        """Has tasks wait for a budget, a rate limit and a slot. A reload would end the first."""
        over_budget = self.anns_task("over-budget", "Mend it")
        self.stack.until(over_budget, waiting_for="ann's daily budget", stage=None)
        limited = self.task("rate-limited", "Hit the limit", agent="coder")
        self.stack.until(limited, state="waiting", stage=None)

        self.task("in-the-last-slot", f"{FIX}; {self.held('last-slot')}")
        self.reached("last-slot")
        script = f'cp "$SHIFTBOSS_ATTACHMENTS/shot" ~/installed .; {FIX}'
        self.task("queued", script, install=_INSTALL, attachments=attached(shot=PNG))
        self.task("urgent", FIX, priority="urgent", auto_merge=True, base="alone")
        assert self.stack.get({"id": "queued"})["state"] == "queued"

    def stop_one(self):
        """Stops an agent that ignores SIGTERM. This comes last, as SIGKILL follows in 10 s."""
        self.stack.steer({"id": "stopping"}, "stop")

    # Starting work, and holding it.

    def task(self, name, prompt, repo="app", **fields):
        fields = {"id": name, "title": name, "checks": [CHECK]} | fields
        return self.stack.create(prompt, repo, **fields)

    def anns_task(self, name, prompt):
        task = {"id": name, "prompt": prompt, "repo": "app", "agent": "coder"}
        as_ann = {"X-API-Key": self.names["ann"]}
        return (
            self.stack.http.post(self.stack.at(), json=task, headers=as_ann)
            .raise_for_status()
            .json()
        )

    def done(self, name, prompt, **fields):
        return self.stack.cleaned_up(self.task(name, prompt, **fields))

    def held(self, name):
        """Closes a gate, and returns the command that waits at it."""
        self._lock(name, self.root / f"{name}.gate")
        return gate(name)

    def reached(self, *names):
        for name in names:
            eventually((self.root / f"{name}.reached").exists)

    def check_held_when_armed(self, name, check=CHECK):
        return f'test ! -e "${{HOME%/data/*}}/{name}.armed" || {{ {self.held(name)}; }}; {check}'

    def arm(self, *names):
        for name in names:
            (self.root / f"{name}.armed").touch()

    def hold_at(self, stage, name, after_gate):
        """Holds a task at a stage that runs no command, by taking its site's lock first."""
        task = self.stack.get({"id": name})
        site_lock = self.stack.data / "work" / task["alias"] / "lock"
        taken = self._threads.submit(self._lock, f"site of {name}", site_lock)
        self._locks[after_gate].close()
        taken.result()
        self.stack.until(task, stage=stage)

    def asked(self, *prompts):
        for prompt in prompts:
            eventually(lambda: any(prompt in call.text for call in self.provider.requests))  # noqa: B023

    def in_background(self, path, **body):
        """Sends a request that the server will not live to answer."""

        def send():
            with contextlib.suppress(httpx.HTTPError):
                self.stack.http.post(self.stack.url + path, json=body, timeout=None)

        threading.Thread(target=send, daemon=True).start()

    def _lock(self, name, path):
        self._locks[name] = path.open("a")
        fcntl.flock(self._locks[name], fcntl.LOCK_EX)

    def _model(self, call):
        if "Think long" in call.text:
            self._closed.wait()
        elif "Hit the limit" in call.text:
            call.answer(429, {}, Retry_After=90)
        else:
            model(call)


def schedules_of(stack):
    return {one["name"]: one for one in read(stack, "schedules")["schedules"]}
