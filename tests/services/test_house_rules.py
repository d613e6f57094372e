"""Origins with rules for the names of branches, for sign-offs and for the size of files."""

import pytest

from tests.support.repos import CHECK, FIX, Repo

SIGNED_FEATURES_ONLY = """
read old new ref
case $ref in refs/heads/feature/*|refs/heads/main) ;; *) echo "bad name"; exit 1;; esac
for commit in $(git rev-list $new --not --branches); do
    git log -1 --format='%(trailers)' $commit | grep -q ^Signed-off-by: || { echo DCO; exit 1; }
done
"""
NO_LARGE_FILES = "read old new ref; ! git rev-list --objects $new | grep large"
RULES = 'branch = "feature/{slug}"\nsign_off = true\n'


@pytest.fixture
def origin(repo, tmp_path):
    return repo.clone(tmp_path / "bare", "--bare")


def config(origin, rules=""):
    return f'[repos.app]\nurl = "{origin}"\n{rules}'


def restarted(new_in_process, stack, new_config):
    stack.close()
    successor = new_in_process(new_config, SHIFTBOSS_DATA=str(stack.data))
    successor.data = stack.data
    return successor.up()


def test_every_new_commit_is_signed_off_once_and_no_published_one_changes(
    new_in_process, origin, tmp_path
):
    origin.hook("pre-receive", SIGNED_FEATURES_ONLY)
    stack = new_in_process(config(origin, RULES)).up()
    script = (
        'touch a$SHIFTBOSS_ATTEMPT; git add .; git commit -qm "One" -m "---"; '
        f"git commit -qs --allow-empty -m Two; {FIX}"
    )
    task = stack.run(script, "app", title="Fix it", checks=[CHECK])
    first = task["receipt"]["commit"]
    assert (task["branch"], origin.tip("feature/fix-it")) == ("feature/fix-it", first)
    assert origin.git("log", f"main..{first}").count("Signed-off-by") == 3

    stack.steer(task, "retry")
    assert stack.finish(task)["receipt"]["commit"] == origin.tip("feature/fix-it")
    assert origin.tip("feature/fix-it~2") == first

    person = origin.clone(tmp_path / "person")
    person.git("commit", "--allow-empty", "-sm", "Later")
    person.git("push")
    assert stack.steer(task, "merge")["merged_commit"] == origin.tip("main")


@pytest.mark.parametrize("verb", ["deliver", "retry"])
def test_a_refused_task_is_delivered_once_the_config_has_the_rules(new_in_process, origin, verb):
    origin.hook("pre-receive", SIGNED_FEATURES_ONLY)
    stack = new_in_process(config(origin)).up()
    task = stack.cleaned_up(stack.create(FIX, "app", title="Fix it", checks=[CHECK]))
    assert "bad name" in task["error"]

    stack = restarted(new_in_process, stack, config(origin, RULES))
    stack.steer(task, verb)
    task = stack.finish(task)
    assert (task["state"], task["branch"]) == ("completed", "feature/fix-it"), task["error"]
    assert origin.branches() == {"main", "feature/fix-it"}
    assert task["receipt"]["commit"] == origin.tip("feature/fix-it")
    assert "+ANSWER = 42" in stack.diff(task)
    assert "fix-it" not in stack.log(stack.run("git branch -r", "app"))


def test_a_new_template_whose_name_git_cannot_hold_leaves_the_branch_alone(new_in_process, origin):
    origin.hook("pre-receive", "exit 1")
    stack = new_in_process(config(origin)).up()
    task = stack.cleaned_up(stack.create(FIX, "app"))
    stack = restarted(new_in_process, stack, config(origin, 'branch = "main/{slug}"'))
    stack.steer(task, "deliver")
    refused = stack.finish(task)
    assert ("cannot also hold" in refused["error"], refused["branch"]) == (True, task["branch"])


def test_tasks_of_an_empty_repo_do_not_take_each_others_branch_for_the_base(
    new_in_process, tmp_path
):
    origin = Repo.make(tmp_path / "empty", files=None, options=["--bare"])
    origin.hook("pre-receive", SIGNED_FEATURES_ONLY)
    stack = new_in_process(config(origin, RULES)).up()
    tasks = [stack.run(f"touch {name}", "app", title="Same") for name in "ab"]
    assert origin.branches() == {"feature/same", f"feature/same-{tasks[1]['alias']}"}
    for task in tasks:
        stack.steer(task, "merge")
    assert origin.files("main") == {"a", "b"}


def test_a_task_can_name_its_branch_but_not_one_that_exists(stack, repo):
    task = stack.run(f"{FIX}; git commit -qam fix; git push -q", repo, branch="me/fix")
    assert repo.tip("me/fix") == task["receipt"]["commit"]
    assert stack.post(FIX, repo, branch="me/fix").status_code == 409
    repo.git("branch", "release")
    assert "the task's base" in stack.run(FIX, repo, branch="main")["error"]
    assert "already has a branch" in stack.run(FIX, repo, branch="release")["error"]


def test_a_branch_that_someone_gave_the_same_name_meanwhile_is_left_alone(stack, repo, gate):
    task = stack.create(f"{gate}; {FIX}", repo, branch="fix")
    gate.wait()
    theirs = repo.commit({"theirs": ""})
    repo.git("branch", "fix")
    gate.open()
    assert "none of this task's work" in stack.finish(task)["error"]
    assert repo.tip("fix") == theirs


@pytest.mark.parametrize(
    "rewrite",
    [
        "git rm -q large; git commit -q --amend -m Small",
        "git reset -q HEAD~; rm large",
        "git checkout -qB $(git branch --show-current) HEAD~; touch small",
    ],
)
def test_a_retry_can_rewrite_what_the_origin_refused(stack, origin, rewrite):
    origin.hook("pre-receive", NO_LARGE_FILES)
    task = stack.run('eval "${SHIFTBOSS_MESSAGE:-touch large small}"', origin)
    assert "refused" in task["error"]
    stack.steer(task, "retry", rewrite)
    task = stack.finish(task)
    assert (task["error"], task["receipt"]["files"]) == (None, ["small"])
    assert origin.tip(f"{task['branch']}~") == origin.tip("main")


def test_a_rewrite_drops_what_was_refused_and_keeps_what_was_published(stack, origin):
    origin.hook("pre-receive", NO_LARGE_FILES)
    task = stack.run('eval "${SHIFTBOSS_MESSAGE:-touch first}"', origin)
    published = origin.tip(task["branch"])
    for message in ("echo x > large", "git reset -q --hard origin/main; touch small"):
        stack.steer(task, "retry", message)
        task = stack.finish(task)
    assert (task["error"], task["receipt"]["files"]) == (None, ["small"])
    assert origin.tip(f"{task['branch']}~") == published


def test_a_templates_name_that_the_origin_has_gains_the_alias(new_in_process, origin):
    origin.git("branch", "feature/fix-it")
    stack = new_in_process(config(origin, RULES)).up()
    task = stack.run("git branch --show-current > name", "app", title="Fix it")
    assert origin.read(task["branch"], "name") == f"feature/fix-it-{task['alias']}"
