"""Nothing that one task leaves behind can be read by another, or can sway a verdict."""

import json
import sqlite3

import pytest

from tests.support.files import find_below
from tests.support.member import Member
from tests.support.provider import config_for, in_turn
from tests.support.repos import CHECK, FIX, Repo
from tests.support.tools import curl_program

EVERY_OBJECT = (
    "git cat-file --batch-all-objects --batch | grep -a -e [h]unter2 -e [u]ndelivered; true"
)


def test_a_clone_holds_only_what_its_task_may_see(stack, repo):
    repo.write({"secret.txt": "hunter2"})
    repo.git("tag", "--annotate", "v1", "--message", "The first")
    pushed = "git add -f secret.txt; git commit -qm Oops; git push -q"
    stack.run(pushed, repo, copy=["secret.txt"])
    stack.run("echo undelivered > other; exit 1", repo)
    task = stack.run(f"{EVERY_OBJECT}; git describe; git fsck; {FIX}", repo, checks=[EVERY_OBJECT])
    assert (stack.log(task), task["receipt"]["checks"][0]["output"]) == ("v1\n", "")


def test_a_kept_pack_serves_later_bases_and_never_an_earlier_or_another_one(new_in_process, repo):
    stack = new_in_process().up()
    root = repo.tip()
    script = "git fsck && git cat-file --batch-all-objects --batch | grep -a -o '^mark-.'; true"

    def marks_in_a_clone_of(base):
        repo.git("reset", "--hard", base)  # a clone has all of the origin's branches
        return sorted(stack.log(stack.run(script, repo)).split())

    first, second = (repo.commit({name: f"mark-{name}"}) for name in "ab")
    assert [marks_in_a_clone_of(base) for base in (first, second)] == [
        ["mark-a"],
        ["mark-a", "mark-b"],
    ]
    assert len(find_below(stack.data / "mirrors", "*.packs/*/tips")) == 1
    for name in "cdefg":
        repo.git("reset", "--hard", root)
        assert marks_in_a_clone_of(repo.commit({name: f"mark-{name}"})) == [f"mark-{name}"]
    assert len(find_below(stack.data / "mirrors", "*.packs/*/tips")) == 4
    assert marks_in_a_clone_of(root) == []


def with_cache(new_in_process, repo, setup):
    config = f"[orchestrator]\nmax_retries = 0\n[repos.app]\nurl = '{repo}'\nsetup = '{setup}'\n"
    return new_in_process(config + 'cache = ["~/.cache", "target"]').up()


def test_no_agent_and_no_check_can_write_to_what_a_later_check_starts_from(new_in_process, repo):
    stack = with_cache(new_in_process, repo, "test ! -e hook || sh hook; echo x >> ~/.cache/runs")
    check = "ls ~/.cache; wc -l < ~/.cache/runs; test ! -e hook || sh hook"
    stack.run("touch ~/.cache/agent; echo 'touch ~/.cache/hook' > hook", repo, checks=[check])
    task = stack.run(f"ls ~/.cache; {FIX}", repo, checks=[check])
    assert stack.log(task).split() == ["agent", "runs"]
    # The set-up ran once on the base, for all tasks, and once in this clone.
    assert task["receipt"]["checks"][0]["output"].split() == ["runs", "2"]


def test_a_new_base_starts_from_its_ancestors_cache_and_never_from_a_descendants(
    new_in_process, repo
):
    stack = with_cache(new_in_process, repo, "cat name >> ~/.cache/bases")
    first, second, third = (repo.commit({"name": f"{name}\n"}) for name in "abc")
    outputs = [
        stack.run(FIX, repo, base=base, checks=["uniq ~/.cache/bases"])["receipt"]["checks"][0][
            "output"
        ]
        for base in (second, third, first)
    ]
    assert outputs == ["b", "b\nc", "a"]


def test_a_build_that_goes_by_file_times_is_never_taken_from_another_commit(new_in_process, repo):
    build = "[ target/built -nt answer.py ] || cp answer.py target/built"
    repo.commit({"answer.py": "ANSWER = 42\n"})
    stack = with_cache(new_in_process, repo, build)
    check = f"{build}; grep 42 target/built"
    ahead = f"{build}; touch -d tomorrow target/built"
    good = stack.run(f"touch other; {ahead}", repo, checks=[f"{check}; {ahead}"])
    broken = stack.run("echo ANSWER = 0 > answer.py", repo, checks=[check])
    assert [task["receipt"]["verdict"] for task in (good, broken)] == ["verified", "rejected"]


def test_secrets_are_masked_in_all_that_is_stored_or_shown(new_in_process, repo, provider):
    config = f"""{config_for(provider)}
        [repos.app]
        url = "{repo}"
        env = {{ SHARED = "${{FROM_OUTSIDE}}", WHERE = "${{HOME}}" }}
        setup_env = {{ TOKEN = "setup-secret" }}
        setup = 'echo $TOKEN | tee ~/npmrc; echo $WHERE'"""
    stack = new_in_process(config, FROM_OUTSIDE='config"secret').up()
    said = "$(cat ~/npmrc) $MINION_API_TOKEN"
    curl = f'{curl_program()} -s -H "Authorization: Bearer $MINION_API_TOKEN"'
    call = f'{curl} "$MINION_API_BASE_URL"agent/task'
    provider.script = in_turn("cat ~/npmrc; echo $SHARED", lambda call: call.say('config"secret'))
    tasks = [
        stack.run(f"echo {said} $SHARED; exit 1", repo),
        stack.run(f'{FIX}; {call}/complete -d "{{\\"description\\": \\"{said}\\"}}"', repo),
        stack.run(FIX, repo, checks=["cat ~/npmrc; echo $SHARED; false"], max_retries=0),
        stack.run("Mend it", repo, agent="coder"),
    ]
    assert stack.log(tasks[0]) == f"***\n{stack.home}\n*** *** ***\n"
    assert tasks[1]["receipt"]["summary"] == "*** ***"
    shown = [(stack.cleaned_up(task), stack.thread(task)) for task in tasks]
    stored = [path.read_text() for path in find_below(stack.data, "logs/*")]
    database = sqlite3.connect(stack.data / "shiftboss.db")
    for query in ("SELECT document FROM tasks", "SELECT text, tool FROM thread"):
        stored += database.execute(query).fetchall()
    database.close()
    everything = json.dumps([shown, stored]).replace("\\", "")
    assert [part for part in ("setup-secret", 'config"secret', "sbt_") if part in everything] == []


def test_a_built_in_agent_reads_a_file_as_it_is_and_other_repos_are_not_masked(
    new_in_process, repo, provider
):
    repo.commit({"settings.py": "MODE = 'production'"})
    config = f'{config_for(provider)}[repos.app]\nurl = "{repo}"\nsetup_env.MODE = "production"'
    stack = new_in_process(config).up()
    provider.script = in_turn(lambda call: call.say("", ("read", {"path": "settings.py"})))
    task = stack.run("Look", repo, agent="coder")
    assert "MODE = 'production'" in str(provider.requests[-1].body)
    assert "production" not in stack.log(task) + str(stack.thread(task))
    assert stack.log(stack.run("echo production")) == "production\n"


def test_a_secret_in_a_prompt_reaches_the_agent_but_not_the_title_or_the_thread(stack, repo):
    task = stack.run("echo provider-secret | wc -c", repo)
    assert (stack.log(task), task["title"]) == ("16\n", "echo *** | wc -c")
    stack.http.patch(f"{stack.url}/api/tasks/{task['alias']}", json={"title": "provider-secret"})
    paths = ("control/v1/tasks/{}", "control/v1/tasks/{}/prompt", "api/v1/tasks/{}", "api/tasks/{}")
    shown = [stack.http.get(f"{stack.url}/{path.format(task['id'])}") for path in paths]
    assert "-secret" not in str([one.raise_for_status().text for one in shown] + stack.thread(task))


@pytest.mark.parametrize("granted", [[], ["deploy"]])
def test_a_members_agent_gets_only_the_tools_that_the_config_grants(new_in_process, repo, granted):
    config = f'[orchestrator]\nhttp_pull_token = "pull"\nmember_tools = {granted}\n'
    stack = new_in_process(config + '[tools.deploy]\nkind = "command"\ncommand = ["true"]').up()
    member = Member(stack, token="pull").register()
    task = member.queue(repo)
    own = {"name": "mine", "settings": {"harness": "builtin", "tools": ["run", "deploy"]}}
    answer = member.dequeue(200 if granted else 403, outpost=own)
    if not granted:
        assert ("deploy" in answer["error"], stack.get(task)["attempt"]) == (True, 0)


JUNK = "head -c 3M /dev/urandom > junk"


@pytest.fixture
def thrifty(new_in_process):
    limits = "[limits]\nchange_warning_bytes = 1_000_000\nchange_bytes = 2_000_000\n"
    return new_in_process(limits).up()


def test_a_large_change_gets_a_warning(thrifty, repo):
    receipt = thrifty.run(f"{FIX}; head -c 1536K /dev/zero > data", repo, checks=[CHECK])["receipt"]
    assert (receipt["verdict"], len(receipt["warnings"])) == ("verified", 1)
    assert "data (1.5 MiB)" in receipt["warnings"][0]


def test_junk_past_the_limit_is_rejected_and_the_retry_goes_on_without_it(thrifty, repo, tmp_path):
    task = thrifty.run(f"{FIX}; [ $SHIFTBOSS_ATTEMPT = 2 ] || {JUNK}", repo, checks=[CHECK])
    assert "`limits.change_bytes`" in task["attempts"][0]["error"]
    assert (task["receipt"]["verdict"], task["receipt"]["warnings"]) == ("verified", [])
    assert "junk" in Repo(thrifty.mirror_of(task, tmp_path / "kept")).files("kept/1-withheld")
    assert len(repo.everything()) < 100_000


def test_junk_that_was_committed_and_removed_is_not_delivered(thrifty, repo):
    task = thrifty.run(f"{JUNK}; git add junk; git commit -qm Junk; rm junk; {FIX}", repo)
    assert (task["state"], len(repo.everything()) < 100_000) == ("completed", True)
    assert ["made into one" in warning for warning in task["receipt"]["warnings"]] == [True]


def test_junk_adds_up_over_a_tasks_attempts(thrifty, repo):
    script = "head -c 1500000 /dev/urandom > junk$SHIFTBOSS_ATTEMPT"
    task = thrifty.run(script, repo, checks=["test $SHIFTBOSS_ATTEMPT = 2"], max_retries=1)
    assert (task["state"], "left out: junk2" in task["error"]) == ("failed", True)
